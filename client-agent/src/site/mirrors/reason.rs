//! What can be wrong with a mirror's answer.

use std::fmt;
use std::time::{Duration, SystemTime};

use fareway_proxy::is_server_agents_error;
use http::header::RETRY_AFTER;
use http::{HeaderMap, StatusCode};

/// Each reads after the mirror's name.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Reason {
    /// A 5xx. The router ejects a mirror for these.
    Error(StatusCode),
    /// A 4xx, or a status that makes no sense for the request.
    Refusal(StatusCode),
    /// It sent `Retry-After`.
    Busy(Duration),
    /// It takes requests and answers probes, and yet sends no file.
    Hangs,
    /// A web page, and an empty body, where a file should be.
    Page,
    Empty,
    /// An index broke off while it was held to be compared.
    CutShort,
    /// It gives the like of this page, text or redirect for a name that cannot exist.
    Parked,
    AnswersAnything,
    RedirectsAnything,
    /// A redirect that does not lead to the file.
    DeadEnd,
    /// Another mirror's index is newer by this many seconds; 1 if that is not known.
    Behind(i64),
    /// Its index is much older than one that has been served.
    Outdated(i64),
    /// The whole file for a part, and another part than was asked for.
    IgnoresRanges,
    WrongRange,
    /// Its bytes differ from another mirror's, although its length and date agree.
    OtherContent,
    /// It holds another publication than the session's, or another version of the file. The second is for
    /// an answer that is then of no use at all.
    OtherPublication,
    Mismatch,
    /// Its file has no checksum that the user's list, or its own name, allows.
    WrongChecksum,
}

/// The longest that a mirror is left alone at its own request.
const MAX_REST: Duration = Duration::from_secs(3600);

impl Reason {
    /// `Busy`, if the mirror asks to be left alone. A server agent's refusals are brief, and the router
    /// weighs those.
    pub(crate) fn busy(status: StatusCode, headers: &HeaderMap) -> Option<Self> {
        let is_busy = matches!(status.as_u16(), 429 | 503) && !is_server_agents_error(headers);
        let text = headers.get(RETRY_AFTER).filter(|_| is_busy)?.to_str().ok()?;
        let until = || httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok();
        let time = text.parse().ok().map(Duration::from_secs).or_else(until)?;
        (!time.is_zero()).then_some(Self::Busy(time.min(MAX_REST)))
    }

    /// Whether it only says what the mirror holds, which the ledger weighs, and not that it is broken.
    pub(crate) fn is_about_version(self) -> bool {
        matches!(self, Self::Behind(_) | Self::OtherPublication | Self::Mismatch)
    }

    pub(crate) fn is_absence(self) -> bool {
        matches!(self, Self::Refusal(StatusCode::NOT_FOUND | StatusCode::GONE))
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            _ if self.is_absence() => f.write_str("lacks files that another mirror has"),
            Self::Error(status) => write!(f, "answers with error {}", status.as_u16()),
            Self::Refusal(status) => {
                write!(f, "answers {} for files that another mirror serves", status.as_u16())
            }
            Self::Busy(time) => write!(f, "asked to be left alone for {} s", time.as_secs()),
            Self::Hangs => f.write_str("leaves requests unanswered"),
            Self::Page => f.write_str("may be parked: it sends a web page in place of a file"),
            Self::CutShort => f.write_str("cuts its answers short"),
            Self::Empty => f.write_str("sends empty files"),
            Self::Parked | Self::AnswersAnything => {
                f.write_str("is parked: it has a page even for a name that cannot exist")
            }
            Self::RedirectsAnything => f.write_str("redirects everything, and not to the file"),
            Self::DeadEnd => f.write_str("redirects to where the file is not"),
            Self::Behind(seconds) | Self::Outdated(seconds) => match seconds / 3600 {
                ..2 => f.write_str("is stale: its index is behind another mirror's"),
                hours @ ..48 => write!(f, "is stale: its index is {hours} hours behind"),
                hours => write!(f, "is stale: its index is {} days behind", (hours + 12) / 24),
            },
            Self::IgnoresRanges => f.write_str("ignores requests for part of a file"),
            Self::WrongRange => f.write_str("sends the wrong part of a file"),
            Self::WrongChecksum => f.write_str("sends a file that fails its checksum"),
            Self::OtherPublication | Self::Mismatch => {
                f.write_str("has another version than the client was given before")
            }
            Self::OtherContent => {
                f.write_str("has other bytes under the same name, length and date")
            }
        }
    }
}
