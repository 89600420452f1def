//! Parses the words that dumps use for values: names of ports, protocols, ICMP types and DSCP
//! classes, and addresses.

use super::parsed::{Location, Parsed};
use crate::address::{AddressRange, Family, number, parse_address};
use crate::error::{Flaw, quoted};
use crate::model::parse_bits;
use crate::service::{Services, parse_protocol};

/// The names of ports. Unlike /etc/services, they are the same on every machine.
const PORTS: &str = "echo=7 discard=9 daytime=13 ftp-data=20 ftp=21 ssh=22 telnet=23 smtp=25 mail=25 \
    time=37 whois=43 tacacs=49 domain=53 bootps=67 bootpc=68 tftp=69 gopher=70 finger=79 http=80 \
    www=80 kerberos=88 pop3=110 sunrpc=111 auth=113 ident=113 nntp=119 ntp=123 epmap=135 loc-srv=135 \
    netbios-ns=137 netbios-dgm=138 netbios-ssn=139 imap=143 imap2=143 snmp=161 snmp-trap=162 \
    snmptrap=162 xdmcp=177 bgp=179 irc=194 ldap=389 https=443 microsoft-ds=445 kpasswd=464 smtps=465 \
    ssmtp=465 submissions=465 urd=465 isakmp=500 syslog=514 printer=515 route=520 dhcpv6-client=546 \
    dhcpv6-server=547 afpovertcp=548 rtsp=554 nntps=563 submission=587 ipp=631 ldaps=636 domain-s=853 \
    rsync=873 ftps-data=989 ftps=990 imaps=993 pop3s=995 socks=1080 openvpn=1194 ms-sql-s=1433 \
    l2tp=1701 l2f=1701 pptp=1723 radius=1812 radius-acct=1813 mqtt=1883 ssdp=1900 nfs=2049 \
    iscsi-target=3260 mysql=3306 ms-wbt-server=3389 svn=3690 sieve=4190 ipsec-nat-t=4500 \
    munin=4949 sip=5060 sip-tls=5061 xmpp-client=5222 xmpp-server=5269 mdns=5353 llmnr=5355 \
    postgresql=5432 nrpe=5666 amqp=5672 x11=6000 redis=6379 ircd=6667 http-alt=8080 webcache=8080 \
    puppet=8140 git=9418 webmin=10000 zabbix-agent=10050 zabbix-trapper=10051";

const PROTOCOLS: &str = "ip=0 hopopt=0 ggp=3 ipencap=4 ip-encap=4 egp=8 igp=9 ipv6=41 ipv6-route=43 \
    ipv6-frag=44 rsvp=46 ipv6-crypt=50 ipv6-auth=51 icmp6=58 ipv6-nonxt=59 ipv6-opts=60 eigrp=88 \
    ospfigp=89 ipip=94 etherip=97 encap=98 comp=108 ipcomp=108 carp=112 mh=135 ipv6-mh=135 \
    mobility-header=135";

/// The names of ICMP types beyond Spacewall's own. The number is a type, or `256 * (type + 1) +
/// code` for a name that has a code too.
const ICMPV4: &str = "pong=0 ping=8 ttl-exceeded=11 network-unreachable=1024 host-unreachable=1025 \
    protocol-unreachable=1026 port-unreachable=1027 fragmentation-needed=1028 \
    source-route-failed=1029 network-unknown=1030 host-unknown=1031 network-prohibited=1033 \
    host-prohibited=1034 tos-network-unreachable=1035 tos-host-unreachable=1036 \
    communication-prohibited=1037 host-precedence-violation=1038 precedence-cutoff=1039 \
    network-redirect=1536 host-redirect=1537 tos-network-redirect=1538 tos-host-redirect=1539 \
    ttl-zero-during-transit=3072 ttl-zero-during-reassembly=3073 ip-header-bad=3328 \
    required-option-missing=3329";

const ICMPV6: &str = "ping=128 pong=129 ttl-exceeded=3 mld-listener-reduction=132 \
    router-solicitation=133 router-advertisement=134 neighbour-solicitation=135 \
    neighbor-solicitation=135 neighbour-advertisement=136 neighbor-advertisement=136 redirect=137 \
    no-route=512 communication-prohibited=513 beyond-scope=514 address-unreachable=515 \
    port-unreachable=516 failed-policy=517 reject-route=518 ttl-zero-during-transit=1024 \
    ttl-zero-during-reassembly=1025 bad-header=1280 unknown-header-type=1281 unknown-option=1282";

const DSCP: &str = "be=0 df=0 lephb=1 cs0=0 cs1=8 cs2=16 cs3=24 cs4=32 cs5=40 cs6=48 cs7=56 af11=10 \
    af12=12 af13=14 af21=18 af22=20 af23=22 af31=26 af32=28 af33=30 af41=34 af42=36 af43=38 va=44 ef=46";

/// Splits a command into words as a shell does, or returns `None` if a quotation is not closed. Any
/// Unicode space separates words, as text that was copied from a web page has such spaces.
pub(super) fn words(line: &str) -> Option<Vec<String>> {
    shlex::split(&line.replace(char::is_whitespace, " "))
}

/// Finds the number for `word`, ignoring case. `table` is `NAME=NUMBER` pairs between spaces.
pub(super) fn look_up(table: &str, word: &str) -> Option<u64> {
    let mut pairs = table
        .split_whitespace()
        .filter_map(|pair| pair.split_once('='));
    pairs
        .find(|(name, _)| name.eq_ignore_ascii_case(word))?
        .1
        .parse()
        .ok()
}

/// Parses a name from `table`, or a number up to `most`. `what` names it in the error.
fn named(table: &str, word: &str, most: u64, what: &str) -> Result<u64, Flaw> {
    match look_up(table, word) {
        Some(number) => Ok(number),
        None if word.starts_with(|first: char| first.is_ascii_digit()) => parse_bits(word, most),
        None => Err(Flaw::new(format!("unknown {what} {}", quoted(word))).help("write its number")),
    }
}

pub(super) fn port(word: &str) -> Result<u64, Flaw> {
    named(PORTS, word, 0xffff, "service")
}

pub(super) fn dscp(word: &str) -> Result<u64, Flaw> {
    named(DSCP, word, 63, "DSCP class")
}

/// Parses a user or group. The only name is `root`: only the host itself knows its others.
pub(super) fn user(word: &str) -> Result<u64, Flaw> {
    named("root=0", word, u32::MAX.into(), "user or group")
}

pub(super) fn protocol(word: &str) -> Result<u64, Flaw> {
    match parse_protocol(word) {
        Ok(number) if look_up(PROTOCOLS, word).is_none() => Ok(number.into()),
        _ => named(PROTOCOLS, word, 255, "protocol"),
    }
}

/// An ICMP type, and its code if the word gives one.
pub(super) fn icmp(word: &str, family: Family) -> Result<(u64, Option<u64>), Flaw> {
    if let Some((kind, code)) = word.split_once('/') {
        return Ok((parse_bits(kind, 255)?, Some(parse_bits(code, 255)?)));
    }

    let ours = Services::parse(&format!("{}/{word}", family.pick("icmpv4", "icmpv6")));
    if let Some((first, _)) = ours.ok().and_then(|services| services.0.iter().next())
        && !word.starts_with(|first: char| first.is_ascii_digit())
    {
        return Ok((u64::from(first >> 8 & 0xff), None));
    }

    let number = named(family.pick(ICMPV4, ICMPV6), word, 255, "ICMP type")?;
    Ok(match number {
        both @ 256.. => (both / 256 - 1, Some(both % 256)),
        kind => (kind, None),
    })
}

/// Parses an address, range or prefix as iptables and ipset do. `10/8` is 10.0.0.0/8, and a prefix
/// with host bits is its network, which gets a note.
pub(super) fn addresses(
    word: &str,
    location: &Location,
    parsed: &mut Parsed,
) -> Result<AddressRange, Flaw> {
    let Some((address, length)) = word.split_once('/') else {
        return AddressRange::parse(word);
    };

    let missing = if address.contains(':') {
        0
    } else {
        3_usize.saturating_sub(address.matches('.').count())
    };

    let address = parse_address(&format!("{address}{}", ".0".repeat(missing)))?;
    let family = Family::of(address);
    let ipv6_mask = length.parse().map(std::net::Ipv6Addr::to_bits);
    let length = match ipv6_mask {
        Ok(mask) if mask.leading_ones() == mask.count_ones() => mask.count_ones().to_string(),
        _ => length.to_owned(),
    };

    let host_bits = AddressRange::parse(&format!("{}/{length}", family.address(0)))?.last;
    let first = number(address) & !host_bits;
    let range = AddressRange {
        family,
        first,
        last: first | host_bits,
    };

    if first != number(address) {
        parsed.note(
            location,
            format!("{} has host bits set, and stands for {range}", quoted(word)),
        );
    }

    Ok(range)
}
