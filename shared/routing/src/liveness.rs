//! Tells a server that is slow from one that is dead.
//!
//! When a server that owes an answer has been silent for abnormally long, it is asked a cheap
//! question, the probe, on another connection. Only one that leaves that unanswered too is dead.

use std::time::{Duration, Instant};

/// The least silence that is doubted, and the least time that a probe gets.
pub(crate) const MIN_QUIET: Duration = Duration::from_millis(200);
const MIN_PROBE_TIMEOUT: Duration = Duration::from_millis(450);
/// A request that outlasts an answered probe draws the next when its wait has doubled, or after this.
const MAX_REPEAT_QUIET: Duration = Duration::from_secs(5);
/// After a probe's time is up, one more look is taken this much later. If it was this process
/// that stood still, the answer has by then been read.
const FINAL_GRACE: Duration = Duration::from_millis(50);
/// A probe that nobody has followed up is no evidence against a request that comes this much later.
const PROBE_LIFE: Duration = Duration::from_secs(5);
/// How long a probe's answer is awaited. A server that thaws answers it, and needs no other.
pub const PROBE_WAIT: Duration = Duration::from_secs(30);

/// How a silent server is judged.
#[derive(Clone, Copy, Debug)]
pub struct Doubt {
    /// Since when it has owed an answer.
    pub since: Instant,
    /// How long it may be silent.
    pub quiet: Duration,
    /// How long it could need for a probe, though it is alive.
    pub probe_timeout: Duration,
    /// Whether it may be sent a probe that is not yet out.
    pub may_probe: bool,
}

/// What to do about a silent server.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Finding {
    /// Look again at this time.
    Wait(Instant),
    /// Send a probe, and look again at this time.
    Probe(Instant),
    /// It has not answered its probe.
    Dead,
}

/// The signs of life of one server, which all its requests share.
#[derive(Clone, Copy, Debug, Default)]
pub struct Liveness {
    heard: Option<Instant>,
    /// When the last probe was sent, and that probe while nothing has been heard since.
    probed: Option<Instant>,
    probe: Option<Probe>,
}

#[derive(Clone, Copy, Debug)]
struct Probe {
    sent: Instant,
    due: Instant,
    is_in_grace: bool,
}

impl Liveness {
    /// Notes any answer from the server, to a probe or to a request.
    pub fn on_heard(&mut self, now: Instant) {
        *self = Self { heard: Some(now), probe: None, ..*self };
    }

    pub(crate) fn heard(&self) -> Option<Instant> {
        self.heard
    }

    /// Whether it has answered anything `since`.
    pub(crate) fn is_heard(&self, since: Instant) -> bool {
        self.heard >= Some(since)
    }

    /// Whether it has been sent a probe `since`.
    pub(crate) fn is_probed(&self, since: Instant) -> bool {
        self.probed >= Some(since)
    }

    /// Judges its silence. Once it has been found dead, it is so until it is heard.
    pub fn check(&mut self, now: Instant, doubt: Doubt) -> Finding {
        let Doubt { since, quiet, probe_timeout, may_probe } = doubt;
        let counts = |probe: &&mut Probe| {
            probe.is_in_grace || since <= probe.sent || now < probe.sent + PROBE_LIFE
        };
        let Some(probe) = self.probe.as_mut().filter(counts) else {
            let heard = since.max(self.heard.unwrap_or(since));
            let waited = if self.is_probed(since) { heard - since } else { Duration::ZERO };
            let quiet = quiet.max(MIN_QUIET).max(waited.min(MAX_REPEAT_QUIET));
            if now < heard + quiet {
                return Finding::Wait(heard + quiet);
            }
            if !may_probe {
                return Finding::Wait(now + quiet);
            }
            let due = now + probe_timeout.max(MIN_PROBE_TIMEOUT);
            self.probed = Some(now);
            self.probe = Some(Probe { sent: now, due, is_in_grace: false });
            return Finding::Probe(due);
        };
        if now >= probe.due && !std::mem::replace(&mut probe.is_in_grace, true) {
            probe.due = now + FINAL_GRACE;
        }
        if now < probe.due { Finding::Wait(probe.due) } else { Finding::Dead }
    }
}

#[cfg(test)]
impl Doubt {
    pub(crate) fn least(since: Instant) -> Self {
        Self { since, quiet: Duration::ZERO, probe_timeout: Duration::ZERO, may_probe: true }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What is found at each of `times`, in milliseconds since a request was sent.
    fn findings(liveness: &mut Liveness, sent: Instant, times: &[u64]) -> String {
        let find = |&millis| match liveness
            .check(sent + Duration::from_millis(millis), Doubt::least(sent))
        {
            Finding::Wait(_) => "wait ",
            Finding::Probe(_) => "probe ",
            Finding::Dead => "dead ",
        };
        times.iter().map(find).collect()
    }

    #[test]
    fn only_an_unanswered_probe_shows_a_server_dead() {
        let mut liveness = Liveness::default();
        let sent = Instant::now();
        assert_eq!(findings(&mut liveness, sent, &[100, 200, 201]), "wait probe wait ");
        liveness.on_heard(sent + Duration::from_millis(500));
        assert_eq!(
            findings(&mut liveness, sent, &[950, 1000, 1450, 1500, 60_000]),
            "wait probe wait dead dead "
        );
    }

    #[test]
    fn a_pause_of_our_own_or_a_forgotten_probe_condemns_nobody() {
        let sent = Instant::now();
        assert_eq!(findings(&mut Liveness::default(), sent, &[200, 9000]), "probe wait ");
        let mut liveness = Liveness::default();
        findings(&mut liveness, sent, &[200]);
        assert_eq!(findings(&mut liveness, sent + 2 * PROBE_LIFE, &[200]), "probe ");
    }
}
