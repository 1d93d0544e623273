//! What has befallen a request, for the access log.

use std::fmt::Display;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use http::{Extensions, StatusCode};
use parking_lot::Mutex;
use serde::Serialize;

use crate::Error;

/// A download may be taken up again any number of times.
const MAX_ATTEMPTS: usize = 64;

/// One request's story so far.
pub struct Story {
    /// When the request came.
    pub started: Instant,
    /// The site that it is for.
    pub site: Option<String>,
    /// Whose answer the client gets.
    pub replica: Option<String>,
    /// An id that it has been given on the way.
    pub request_id: Option<String>,
    /// In the order that they began.
    pub attempts: Vec<AttemptNote>,
    /// Of the response's body, or from the server of a tunnel.
    pub bytes: u64,
    /// What went wrong.
    pub error: Option<String>,
}

/// One attempt. Times are in milliseconds.
#[derive(Serialize)]
pub struct AttemptNote {
    pub replica: String,
    /// From the request's arrival.
    pub start_ms: f64,
    /// Until the head of its answer, and the part of that which went into connecting. `None` if it was
    /// given up.
    pub ms: Option<f64>,
    pub connect_ms: Option<f64>,
    pub status: Option<u16>,
    pub error: Option<String>,
}

/// To a tenth.
pub fn millis(time: Duration) -> f64 {
    (time.as_secs_f64() * 1e4).round() / 10.0
}

/// Adds to a story until that is logged. A request has this as an extension if the log is on.
#[derive(Clone, Default)]
pub struct Notes(pub(crate) Weak<Mutex<Story>>);

impl Notes {
    /// Those of the request with these `extensions`.
    pub fn of(extensions: &Extensions) -> Option<&Self> {
        extensions.get()
    }

    /// Does nothing once the story has been logged.
    pub fn edit(&self, change: impl FnOnce(&mut Story)) {
        if let Some(story) = self.0.upgrade() {
            change(&mut story.lock());
        }
    }

    /// Says who has served the request.
    pub fn served(&self, site: impl Display, replica: impl Display) {
        self.edit(|story| {
            (story.site, story.replica) = (Some(site.to_string()), Some(replica.to_string()));
        });
    }

    /// Notes that an attempt has been sent to `replica`.
    pub fn begin_attempt(&self, replica: String) -> NotedAttempt {
        let mut index = usize::MAX;
        self.edit(|story| {
            let start_ms = millis(story.started.elapsed());
            let (ms, connect_ms, status, error) = Default::default();
            if story.attempts.len() < MAX_ATTEMPTS {
                index = story.attempts.len();
                story.attempts.push(AttemptNote {
                    replica,
                    start_ms,
                    ms,
                    connect_ms,
                    status,
                    error,
                });
            }
        });
        NotedAttempt { notes: self.clone(), index }
    }
}

impl From<&Arc<Mutex<Story>>> for Notes {
    fn from(story: &Arc<Mutex<Story>>) -> Self {
        Self(Arc::downgrade(story))
    }
}

/// An attempt whose end is yet to be noted.
pub struct NotedAttempt {
    notes: Notes,
    index: usize,
}

impl NotedAttempt {
    /// Takes the status and the time that connecting took, or the error.
    pub fn end(self, outcome: Result<(StatusCode, Duration), &Error>) {
        self.notes.edit(|story| {
            let Some(note) = story.attempts.get_mut(self.index) else { return };
            let start = Duration::from_secs_f64(note.start_ms / 1e3);
            note.ms = Some(millis(story.started.elapsed().saturating_sub(start)));
            note.status = outcome.ok().map(|(status, _)| status.as_u16());
            note.connect_ms = outcome.ok().map(|(_, connecting)| millis(connecting));
            note.error = outcome.err().map(ToString::to_string);
        });
    }
}
