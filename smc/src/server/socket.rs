//! Binds the UDP socket that peers dial.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use anyhow::Context;
use socket2::{Domain, Socket, Type};

use crate::settings::Settings;

pub(super) fn bind(settings: &Settings) -> anyhow::Result<UdpSocket> {
    let open = |address: SocketAddr| -> io::Result<UdpSocket> {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        socket.bind(&address.into())?;
        Ok(socket.into())
    };

    let port = settings.port()?;
    let on_loopback = settings
        .address
        .parse::<SocketAddr>()
        .ok()
        .filter(|address| address.ip().is_loopback());

    let bound = match settings.listen.or(on_loopback) {
        Some(address) => open(address),
        // A kernel may have no IPv6.
        None => open((Ipv6Addr::UNSPECIFIED, port).into())
            .or_else(|_| open((Ipv4Addr::UNSPECIFIED, port).into())),
    };

    bound.with_context(|| {
        format!(
            "cannot listen on UDP port {}",
            settings.listen.map_or(port, |listen| listen.port())
        )
    })
}
