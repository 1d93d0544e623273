//! The answers of a site or a replica, as its metrics count them.

use std::hash::{Hash, Hasher};
use std::sync::OnceLock;

use fareway_support::status::{AnswerCounts, Answers};

/// Takes no room until it is used, and has no part in its owner's identity.
#[derive(Debug, Default)]
pub(crate) struct LazyAnswers(OnceLock<Box<Answers>>);

impl LazyAnswers {
    pub(crate) fn get(&self) -> &Answers {
        self.0.get_or_init(Box::default)
    }

    pub(crate) fn counts(&self) -> AnswerCounts {
        self.0.get().map(|answers| answers.counts()).unwrap_or_default()
    }
}

impl PartialEq for LazyAnswers {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for LazyAnswers {}

impl Hash for LazyAnswers {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}
