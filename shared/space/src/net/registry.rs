//! Who is connected to a space, and from where.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use quinn::Connection;

use crate::session::Session;
use crate::{Attributes, Space};

/// The authenticated connections that a listener has accepted, by their ids.
#[derive(Default)]
pub(crate) struct ConnectionRegistry(Mutex<HashMap<usize, (Arc<Session>, Connection)>>);

/// Keeps a connection in the registry until it is dropped.
pub(super) struct Registration {
    space: Space,
    id: usize,
}

impl Space {
    /// The attributes and the present address of each peer that a listener has authenticated.
    pub fn connected(&self) -> Vec<(Attributes, SocketAddr)> {
        let describe = |(session, connection): &(Arc<Session>, Connection)| {
            let address = connection.remote_address();
            let address = SocketAddr::new(address.ip().to_canonical(), address.port());
            (session.identity.attributes.clone(), address)
        };

        self.0.registry.0.lock().values().map(describe).collect()
    }
}

impl Registration {
    pub(super) fn new(space: &Space, session: &Arc<Session>, connection: &Connection) -> Self {
        let id = connection.stable_id();
        let peer = (session.clone(), connection.clone());
        space.0.registry.0.lock().insert(id, peer);

        Self {
            space: space.clone(),
            id,
        }
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.space.0.registry.0.lock().remove(&self.id);
    }
}
