//! The lab's network: hosts on one bridge, and the traffic between them.

use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::process::Command;
use std::thread;
use std::time::Duration;

use crate::netns::await_links;
use crate::{Netns, succeed};

/// How long a connection may take to open: enough for a busy machine, and less than the time to
/// TCP's first retransmission.
const CONNECT_TIMEOUT: Duration = Duration::from_millis(700);

/// How long a packet may take before it counts as lost.
const LOSS_TIMEOUT: Duration = Duration::from_millis(800);

/// The bridge that joins the hosts. It is in the sandbox's own namespace, where admins' commands
/// run.
pub struct Network(());

/// A machine on the lab's network.
#[derive(Clone, Debug)]
pub struct Host {
    /// Its network namespace, in which its interface is `eth0`.
    pub netns: Netns,
    /// Its IPv4 address.
    pub v4: IpAddr,
    /// Its IPv6 address. A [guest](Host::guest) has the unspecified one.
    pub v6: IpAddr,
    number: u16,
}

impl Network {
    /// Makes the bridge, with 10.7.255.254 and fd07::fffe as the sandbox's own addresses.
    pub fn start() -> Self {
        assert!(
            crate::sandbox::is_inside(),
            "the lab runs only inside the sandbox"
        );

        // With a fixed MAC address, since otherwise it changes as ports are added.
        ip(
            "link set lo up\nlink add lab address 02:00:00:00:ff:ff type bridge mcast_snooping 0\nlink set lab up\n\
            address add 10.7.255.254/16 dev lab\naddress add fd07::fffe/64 dev lab nodad",
        );

        Self(())
    }

    /// Adds a host, whose first packet gets through. Number `0x0102` has the addresses 10.7.1.2 and fd07::102.
    pub fn host(&self, name: &str, number: u16) -> Host {
        let netns = Netns::new(name);
        let [high, low] = number.to_be_bytes();
        let v4 = Ipv4Addr::new(10, 7, high, low).into();
        let v6 = Ipv6Addr::new(0xfd07, 0, 0, 0, 0, 0, 0, number).into();

        // Router solicitations from hundreds of hosts would be flooded to all the others.
        netns.sysctl("net/ipv6/conf/default/router_solicitations", "0");
        ip(&format!(
            "link add port{number} type veth peer name eth0 netns {name}\nlink set port{number} master lab up"
        ));
        netns.ip(&format!(
            "address add {v4}/16 dev eth0\naddress add {v6}/64 dev eth0 nodad\nlink set eth0 up"
        ));

        netns.await_links(&["eth0"]);
        await_links(&[&format!("port{number}"), "lab"], ip);

        Host {
            netns,
            v4,
            v6,
            number,
        }
    }
}

impl Host {
    /// Takes it off the bridge. Its own link stays up, so it notices nothing.
    pub fn disconnect(&self) {
        ip(&format!("link set port{} nomaster", self.number));
    }

    /// Puts it back on the bridge after [`Host::disconnect`].
    pub fn reconnect(&self) {
        ip(&format!("link set port{} master lab", self.number));
    }

    /// Adds a container or virtual machine on one of this host's bridges, with an `address` such as
    /// `10.50.0.2/24`. This host forwards from now on.
    pub fn guest(&self, name: &str, bridge: &str, address: &str, router: &str) -> Self {
        let netns = Netns::new(name);
        self.netns.sysctl("net/ipv4/ip_forward", "1");
        self.netns.ip(&format!(
            "link add to-{name} master {bridge} up type veth peer name eth0 netns {name}"
        ));
        netns.ip(&format!(
            "address add {address} dev eth0\nlink set eth0 up\nroute add default via {router}"
        ));

        netns.await_links(&["eth0"]);
        self.netns.await_links(&[&format!("to-{name}"), bridge]);

        let v4 = address
            .parse::<ipnet::IpNet>()
            .expect("an address with its prefix")
            .addr();

        Self {
            netns,
            v4,
            v6: Ipv6Addr::UNSPECIFIED.into(),
            number: self.number,
        }
    }

    /// Listens on a TCP port, in both families.
    pub fn listen(&self, port: u16) -> TcpListener {
        self.netns
            .enter(|| TcpListener::bind((Ipv6Addr::UNSPECIFIED, port)))
            .expect("listen")
    }

    /// Echoes what it is sent over TCP, until the lab ends.
    pub fn serve(&self, port: u16) {
        let listener = self.listen(port);
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                thread::spawn(move || std::io::copy(&mut &stream, &mut &stream));
            }
        });
    }

    /// Opens a TCP connection from this host. `None` means that it was refused or timed out.
    pub fn connect(&self, address: IpAddr, port: u16) -> Option<TcpStream> {
        let stream = self
            .netns
            .enter(|| TcpStream::connect_timeout(&SocketAddr::new(address, port), CONNECT_TIMEOUT))
            .ok()?;

        stream
            .set_read_timeout(Some(CONNECT_TIMEOUT))
            .expect("set a timeout");
        Some(stream)
    }

    /// Whether a TCP connection opens. It tries twice, since address resolution may delay the first.
    pub fn reaches(&self, address: IpAddr, port: u16) -> bool {
        (0..2).any(|_| self.connect(address, port).is_some())
    }

    /// Binds a UDP socket to its IPv4 address. Port 0 picks a free one.
    pub fn udp(&self, port: u16) -> UdpSocket {
        self.netns
            .enter(|| UdpSocket::bind((self.v4, port)))
            .expect("bind")
    }

    /// Sends one UDP packet to each port.
    pub fn probe(&self, address: IpAddr, ports: impl IntoIterator<Item = u16>) {
        let socket = self.udp(0);
        for port in ports {
            socket.send_to(b"probe", (address, port)).expect("send");
        }
    }

    /// Whether a connection to [`Host::serve`] still carries data both ways.
    pub fn echoes(mut stream: &TcpStream) -> bool {
        stream.write_all(b"x").is_ok() && stream.read(&mut [0]).is_ok_and(|read| read == 1)
    }
}

/// Whether a byte gets from one end of a TCP connection to the other.
pub fn carries(mut from: &TcpStream, mut to: &TcpStream) -> bool {
    to.set_read_timeout(Some(LOSS_TIMEOUT))
        .expect("set a timeout");

    from.write_all(b"x").is_ok() && to.read(&mut [0]).is_ok_and(|read| read == 1)
}

/// Whether a datagram gets from `from`, which must be connected, to `to`.
pub fn delivers(from: &UdpSocket, to: &UdpSocket) -> bool {
    to.set_read_timeout(Some(LOSS_TIMEOUT))
        .expect("set a timeout");

    from.send(b"x").is_ok() && to.recv(&mut [0]).is_ok()
}

/// Runs `ip` commands in the sandbox's own namespace, where the bridge is.
fn ip(lines: &str) -> String {
    succeed(Command::new("ip").args(["-batch", "-"]), lines)
}
