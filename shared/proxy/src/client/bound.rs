//! The connections of a client that has used `connection_auth`. Nobody else is given one.

use std::sync::Arc;

use parking_lot::Mutex;

use super::http1::Connection;
use super::pool::ConnectionPool;
use crate::message::exchange::Binding;
use crate::{Certified, Destination};
use fareway_formats::address::Scope;

/// A bound client's pool, and where in it the connections to one server are.
pub(super) struct BoundPool {
    pub(super) pool: Arc<Mutex<ConnectionPool>>,
    pub(super) to: Destination,
}

impl BoundPool {
    pub(super) fn of(binding: &Binding, to: &Destination) -> Box<Self> {
        let new = || Arc::new(Mutex::new(ConnectionPool::for_client()));
        let pool = binding.get_or_init(|| new()).clone().downcast().unwrap_or_else(|_| new());
        // A site's reach changes when its list is learned, which may be in mid-handshake.
        Box::new(Self {
            pool,
            to: Destination { reach: Scope::Loopback, certified: Certified::Own, ..to.clone() },
        })
    }

    /// The last connection, if it is still open. A new one would have to authenticate again.
    pub(super) async fn take(&self) -> Option<Connection> {
        let mut connection = self.pool.lock().take_latest(&self.to)?;
        connection.sender.ready().await.ok().map(|()| connection)
    }
}
