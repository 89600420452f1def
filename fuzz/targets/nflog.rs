//! A datagram of logged packets. Whoever sent a packet chose its headers.
#![no_main]

libfuzzer_sys::fuzz_target!(|datagram: &[u8]| {
    for packet in firewall_agent::parse_nflog(datagram) {
        assert_eq!(packet.from.is_ipv4(), packet.to.is_ipv4());
    }
});
