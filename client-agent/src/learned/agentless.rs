//! Sites that have shown no sign of an agent, and are asked again only now and then.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use fareway_formats::address::Origin;
use parking_lot::Mutex;

/// A site is asked again after this long or this many requests, whichever comes first.
const QUIET_TIME: Duration = Duration::from_secs(60);
const QUIET_REQUESTS: u32 = 200;
/// Past this many, all are forgotten, which costs each one more question.
const CAPACITY: usize = 4096;

#[derive(Default)]
pub(crate) struct AgentlessSites(Mutex<HashMap<Origin, (Instant, u32)>>);

impl AgentlessSites {
    /// Whether this request should carry `Replica-Date`.
    pub(crate) fn should_ask(&self, origin: &Origin) -> bool {
        let mut agentless = self.0.lock();
        let Some((since, requests)) = agentless.get_mut(origin) else { return true };
        *requests += 1;
        let due = *requests > QUIET_REQUESTS || since.elapsed() > QUIET_TIME;
        if due {
            *since = Instant::now();
            *requests = 0;
        }
        due
    }

    pub(super) fn note(&self, origin: &Origin) {
        let mut agentless = self.0.lock();
        if agentless.len() >= CAPACITY {
            agentless.clear();
        }
        agentless.insert(origin.clone(), (Instant::now(), 0));
    }
}
