//! What becomes of an attempt, as far as that bears on its replica.

use serde::Serialize;

use fareway_formats::wire::LoadHint;

/// How an attempt ended.
#[derive(Clone, Copy, Debug)]
pub enum Outcome {
    /// Its body has ended. This holds the seconds that the replica took, from the end of the
    /// request to the end of the response, if that says anything of its speed.
    Completed(Option<f64>),
    /// The replica is to blame.
    Failed(Failure),
    /// The attempt says nothing more about the replica: the client left, for instance.
    Void,
}

/// What the head of a good response tells.
#[derive(Clone, Copy, Debug, Default)]
pub struct Answer {
    /// Seconds to its head, less connecting and uploading; `None` if that says nothing of the
    /// replica's speed.
    pub seconds: Option<f64>,
    /// The replica's price w.
    pub price: Option<f64>,
    /// The replica's load.
    pub hint: Option<LoadHint>,
}

/// What a replica did wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Failure {
    /// No connection to it, or from it to its backend, could be made.
    Unreachable,
    /// The TLS handshake with it failed, as a rule for its certificate.
    Tls,
    /// The site's list says that it should get no new connections.
    NotServing,
    /// It closed the connection early, or did not speak HTTP.
    Broken,
    /// It, or its backend, did not answer in time.
    Silent,
    /// It answered with an error status.
    ErrorStatus,
    /// It lacked a file that another replica had. This never ejects.
    Missing,
}
