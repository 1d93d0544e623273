//! Several managers over one etcd. Whoever holds the leader's key, under a lease, decides and
//! writes; the others read, and pass messages on to it. All agreement is etcd's.

use std::time::{Duration, Instant};

use fareway_formats::address::BaseUrl;
use fareway_support::store;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tracing::{info, warn};

use super::Role;
use super::etcd::{Etcd, EtcdError};
use super::stored::{FORMAT, Stored};
use crate::state::State;
use crate::state::orders::{Order, OrderError};

const LEASE: Duration = Duration::from_secs(4);
/// A role is acted on for this long after it was confirmed: safely less than the lease.
const TRUSTED_FOR: Duration = Duration::from_secs(3);
const PERIOD: Duration = Duration::from_millis(400);
/// How often the lack of a leader is logged again, since its cause may have changed.
const REMINDER: Duration = Duration::from_secs(30);
/// Bytes a second that changes of price alone may write, since etcd keeps every revision.
const PRICE_WRITES: f64 = 8192.0;

/// Why this manager has not learned its role, or not written the state.
#[derive(Debug, thiserror::Error)]
enum RoundError {
    #[error("{0}")]
    Etcd(#[from] EtcdError),
    #[error("{0} is not a manager's")]
    ForeignKey(String),
    #[error("{0} {1}; it is left untouched")]
    Unreadable(String, store::Unreadable),
    #[error("{0}")]
    Unwritable(#[from] serde_json::Error),
    #[error("this manager is not the leader")]
    NotLeader,
    #[error("another manager has taken the lead")]
    LostLead,
}

/// The value of the leader's key.
#[derive(Serialize, Deserialize)]
struct Claim {
    url: BaseUrl,
    lease: String,
}

pub(crate) struct Replicated {
    /// With when it was confirmed.
    role: Mutex<(Role, Instant)>,
    pub(super) trouble: Mutex<Option<String>>,
    session: tokio::sync::Mutex<Session>,
}

struct Session {
    etcd: Etcd,
    own: BaseUrl,
    leader_key: String,
    state_key: String,
    lease: Option<String>,
    /// The leader's key as we wrote it, while it is ours.
    claim: Option<Vec<u8>>,
    /// What etcd holds, unless a write has gone unanswered.
    written: Option<Stored>,
    /// When a change of price alone may next be written.
    next_price_write: Instant,
}

impl Replicated {
    pub(super) fn new(etcd: Etcd, prefix: &str, own: BaseUrl) -> Self {
        let prefix = prefix.trim_end_matches('/');
        let session = Session {
            etcd,
            own,
            leader_key: format!("{prefix}/leader"),
            state_key: format!("{prefix}/state"),
            lease: None,
            claim: None,
            written: Some(Stored::default()),
            next_price_write: Instant::now(),
        };
        Self {
            role: Mutex::new((Role::Leaderless, Instant::now())),
            trouble: Mutex::default(),
            session: session.into(),
        }
    }

    pub(super) fn role(&self) -> Role {
        let (role, confirmed) = &*self.role.lock();
        if confirmed.elapsed() < TRUSTED_FOR { role.clone() } else { Role::Leaderless }
    }

    pub(super) async fn run(&self, state: &Mutex<State>) {
        let mut logged = None;
        let mut logged_at = Instant::now();
        loop {
            let mut session = self.session.lock().await;
            let start = Instant::now();
            let was_leading = self.role() == Role::Leader;
            let outcome = session.round(state, was_leading).await;
            drop(session);
            if let Ok(role) = &outcome {
                *self.role.lock() = (role.clone(), start);
            }
            let trouble = outcome.err().map(|error| error.to_string());
            self.trouble.lock().clone_from(&trouble);
            let role = self.role();
            let is_reminder_due = role == Role::Leaderless && logged_at.elapsed() > REMINDER;
            if logged.replace(role.clone()).as_ref() != Some(&role) || is_reminder_due {
                logged_at = Instant::now();
                match role {
                    Role::Leader => info!("leading"),
                    Role::Follower(leader) => info!(%leader, "following"),
                    Role::Leaderless => {
                        warn!(
                            "there is no leader: {}",
                            trouble.as_deref().unwrap_or("etcd is slow")
                        )
                    }
                }
            }
            tokio::time::sleep(PERIOD).await;
        }
    }

    pub(super) async fn carry_out(
        &self,
        state: &Mutex<State>,
        order: Order,
    ) -> Result<(), OrderError> {
        let mut session = self.session.lock().await;
        let stored = Stored::after(&state.lock(), order)?;
        let orders = stored.orders.clone();
        // A write that gets no answer may be applied later, so none is sent to an etcd that is away.
        let lease = session.lease.clone().ok_or(OrderError::NotStored)?;
        if !session.etcd.renew(&lease).await.unwrap_or(false) {
            return Err(OrderError::NotStored);
        }
        session.write(stored, true).await.map_err(|error| match error {
            RoundError::Etcd(_) => OrderError::Unconfirmed,
            _ => OrderError::NotStored,
        })?;
        state.lock().goals.orders = orders;
        Ok(())
    }

    /// Stores the state for the last time, and gives up the lead.
    pub(super) async fn resign(&self, state: &Mutex<State>) {
        let mut session = self.session.lock().await;
        let stored = Stored::of(&state.lock());
        let _ = session.write(stored, true).await;
        if let Some(lease) = session.lease.take() {
            let _ = session.etcd.revoke(&lease).await;
        }
    }
}

impl Session {
    async fn round(&mut self, state: &Mutex<State>, was_leading: bool) -> Result<Role, RoundError> {
        // Read first: a manager that cannot understand the state must not come to own it.
        if !was_leading {
            self.read(state).await?;
        }
        let lease = match self.lease.clone() {
            Some(lease) if self.etcd.renew(&lease).await? => lease,
            _ => self.lease.insert(self.etcd.grant(LEASE).await?).clone(),
        };
        let ours = serde_json::to_vec(&Claim { url: self.own.clone(), lease: lease.clone() })?;
        let held = self.etcd.claim(&self.leader_key, &ours, &lease).await?;
        let is_new = self.claim.as_ref() != Some(&held);
        self.claim = (held == ours).then_some(ours);
        if self.claim.is_none() {
            let leader: Claim = serde_json::from_slice(&held)
                .map_err(|_| RoundError::ForeignKey(self.leader_key.clone()))?;
            // Our own address there is a dead predecessor's, whose lease has yet to run out.
            return Ok(if leader.url == self.own {
                Role::Leaderless
            } else {
                Role::Follower(leader.url)
            });
        }
        if is_new || !was_leading {
            // The last leader may have written since the first read. It may also have published a
            // list that it never stored, so members get time to report before this one publishes.
            self.read(state).await?;
            state.lock().await_members();
        }
        let stored = Stored::of(&state.lock());
        self.write(stored, false).await.map(|()| Role::Leader)
    }

    async fn read(&mut self, state: &Mutex<State>) -> Result<(), RoundError> {
        let Some(bytes) = self.etcd.get(&self.state_key).await? else { return Ok(()) };
        let stored: Stored = store::decode(&bytes, FORMAT)
            .map_err(|fault| RoundError::Unreadable(self.state_key.clone(), fault))?;
        stored.clone().restore(&mut state.lock());
        self.written = Some(stored);
        Ok(())
    }

    async fn write(&mut self, stored: Stored, at_once: bool) -> Result<(), RoundError> {
        let claim = self.claim.as_ref().ok_or(RoundError::NotLeader)?;
        let can_wait = !at_once && Instant::now() < self.next_price_write;
        if self
            .written
            .as_ref()
            .is_some_and(|old| stored == *old || can_wait && stored.differs_in_prices_only(old))
        {
            return Ok(());
        }
        self.written = None;
        let bytes = store::encode(&stored, FORMAT)?;
        if !self.etcd.put_if((&self.leader_key, claim), &self.state_key, &bytes).await? {
            return Err(RoundError::LostLead);
        }
        self.written = Some(stored);
        let pause = Duration::from_secs_f64((bytes.len() as f64 / PRICE_WRITES).max(1.0));
        self.next_price_write = Instant::now() + pause;
        Ok(())
    }
}
