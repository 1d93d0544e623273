//! The embedded store: one file in the state directory.

use std::path::Path;
use std::time::Duration;

use fareway_support::store::Store;
use parking_lot::Mutex;

use super::stored::{FORMAT, Stored};
use crate::state::State;
use crate::state::orders::{Order, OrderError};

const NAME: &str = "pools.json";
/// How often changes are written, and the pause after a write that failed.
const PERIOD: Duration = Duration::from_millis(500);
const RETRY: Duration = Duration::from_secs(30);

pub(crate) struct File {
    store: Store,
    /// What the file holds, if that is certain. It is locked while writing, so that an older state
    /// cannot overtake a newer one.
    written: tokio::sync::Mutex<Option<Stored>>,
}

impl File {
    pub(super) fn open(directory: &Path, state: &mut State) -> Self {
        let (store, stored) = Store::open::<Stored>(directory.join(NAME), FORMAT);
        stored.clone().restore(state);
        Self { store, written: Some(stored).into() }
    }

    pub(super) async fn run(&self, state: &Mutex<State>) {
        loop {
            tokio::time::sleep(if self.store(state).await { PERIOD } else { RETRY }).await;
        }
    }

    /// Returns whether the file then holds the state.
    pub(super) async fn store(&self, state: &Mutex<State>) -> bool {
        let mut written = self.written.lock().await;
        let stored = Stored::of(&state.lock());
        self.write(&mut written, stored).await
    }

    pub(super) async fn carry_out(
        &self,
        state: &Mutex<State>,
        order: Order,
    ) -> Result<(), OrderError> {
        let mut written = self.written.lock().await;
        let stored = Stored::after(&state.lock(), order)?;
        let orders = stored.orders.clone();
        if !self.write(&mut written, stored).await {
            return Err(OrderError::NotStored);
        }
        state.lock().goals.orders = orders;
        Ok(())
    }

    async fn write(&self, written: &mut Option<Stored>, stored: Stored) -> bool {
        let is_current =
            written.take().as_ref() == Some(&stored) || self.store.save(stored.clone()).await;
        *written = is_current.then_some(stored);
        is_current && self.store.is_writable()
    }
}
