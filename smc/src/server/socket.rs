//! Binds the UDP socket that peers dial.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use anyhow::Context;
use socket2::{Domain, Socket, Type};

use crate::settings::Settings;

/// Binds `listen`, or `address` if that is on loopback, or else every address of the machine.
pub(super) fn bind(settings: &Settings) -> anyhow::Result<UdpSocket> {
    let port = settings.port()?;
    let on_loopback = settings
        .address
        .parse::<SocketAddr>()
        .ok()
        .filter(|address| address.ip().is_loopback());

    let bound = match settings.listen.or(on_loopback) {
        Some(address) => bind_to(address),
        // A kernel may have no IPv6.
        None => bind_to((Ipv6Addr::UNSPECIFIED, port).into())
            .or_else(|_| bind_to((Ipv4Addr::UNSPECIFIED, port).into())),
    };

    let port = settings.listen.map_or(port, |listen| listen.port());
    bound.with_context(|| format!("cannot listen on UDP port {port}"))
}

fn bind_to(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.bind(&address.into())?;

    Ok(socket.into())
}
