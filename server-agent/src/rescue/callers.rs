//! Our `Caller` for each other member, kept to use its ticket and connection again. On a busy
//! link the round trips that these save can take longer than a member may stay silent.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use fareway_formats::address::BaseUrl;
use fareway_support::control::Caller;
use parking_lot::Mutex;

/// About as long as a ticket is good for.
const LIFE: Duration = Duration::from_secs(10);

/// Each with the time at which its last call began.
#[derive(Default)]
pub(super) struct Callers(Mutex<HashMap<BaseUrl, (Instant, Caller)>>);

impl Callers {
    /// A copy, since the last call may not have ended.
    pub(super) fn get(&self, member: &BaseUrl) -> Option<Caller> {
        self.0.lock().get(member).map(|(_, caller)| caller.clone())
    }

    /// Keeps a caller whose call `began` then, unless a later call has ended first.
    pub(super) fn keep(&self, member: BaseUrl, caller: Caller, began: Instant) {
        let mut callers = self.0.lock();
        callers.retain(|_, (began, _)| began.elapsed() < LIFE);
        if callers.get(&member).is_none_or(|(other, _)| *other < began) {
            callers.insert(member, (began, caller));
        }
    }
}
