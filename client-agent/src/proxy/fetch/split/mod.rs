//! Fetches a large file from several mirrors at once. `plan` decides, and each `lane` is a task.

mod lane;
mod link;
mod plan;
mod rate;

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use fareway_formats::address::BaseUrl;
use fareway_proxy::{Error, Fault};
use fareway_routing::MayHandBack;
use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::task::JoinSet;

use self::lane::Lane;
use self::plan::{Next, Plan};
use super::part::File;
use super::segment::Segment;
use crate::site::{Attempt, AttemptHandle, Reason, Site};

/// The most mirrors that help at once, and that are tried for one download.
const MAX_HELPERS: usize = 5;
const MAX_TRIED: usize = 16;
/// How often a place among the helpers that is empty is offered to a mirror that has become free.
const RECRUIT_PERIOD: Duration = Duration::from_secs(1);
/// Each split download may hold a window of bytes, so only this many are split at once.
static SPLITS: Semaphore = Semaphore::const_new(4);

/// The mirrors that are free to help with a download.
pub(super) struct Helpers {
    recruiter: Recruiter,
    attempts: Vec<Attempt>,
    permit: SemaphorePermit<'static>,
}

struct Recruiter {
    file: File,
    site: Arc<Site>,
    bytes: u64,
    tried: Mutex<HashSet<BaseUrl>>,
}

impl Helpers {
    /// `None` if no mirror is free, for a download with this many `bytes` left.
    pub(super) fn find(file: &File, site: &Arc<Site>, bytes: u64) -> Option<Self> {
        let permit = SPLITS.try_acquire().ok()?;
        let recruiter =
            Recruiter { file: file.clone(), site: site.clone(), bytes, tried: Mutex::default() };
        let attempts: Vec<Attempt> =
            std::iter::from_fn(|| recruiter.next()).take(MAX_HELPERS).collect();
        (!attempts.is_empty()).then_some(Self { recruiter, attempts, permit })
    }
}

impl Recruiter {
    /// An attempt at a mirror that has nothing else of ours in flight.
    fn next(&self) -> Option<Attempt> {
        let mut tried = self.tried.lock();
        let usable = self.site.mirrors(|mirrors| mirrors.usable());
        let free = usable
            .iter()
            .filter(|(mirror, in_flight)| *in_flight == 0 && !tried.contains(&mirror.url));
        let free: HashSet<&BaseUrl> = free.map(|(mirror, _)| &mirror.url).collect();
        let mut needs = self.file.request.needs.clone();
        needs.request.bytes = self.bytes;
        let offer = |url: &BaseUrl| {
            (free.contains(url) && tried.len() < MAX_TRIED).then_some(MayHandBack::None)
        };
        let attempt = self.site.start_another(&needs, offer, false)?;
        tried.insert(attempt.replica.url.clone());
        Some(attempt)
    }
}

/// What the lanes and the client's side share.
struct Shared {
    file: File,
    plan: Mutex<Plan>,
    /// By lane.
    attempts: Mutex<Vec<AttemptHandle>>,
    client: AtomicWaker,
}

impl Shared {
    /// For a change that cannot give the client anything.
    fn quietly<T>(&self, change: impl FnOnce(&mut Plan) -> T) -> T {
        change(&mut self.plan.lock())
    }

    fn plan<T>(&self, change: impl FnOnce(&mut Plan) -> T) -> T {
        let result = change(&mut self.plan.lock());
        self.client.wake();
        result
    }

    fn add_lane(&self, attempt: &Attempt) -> usize {
        let mut attempts = self.attempts.lock();
        attempts.push(attempt.handle());
        self.plan(|plan| plan.add_lane(Instant::now()))
    }
}

/// Why a split download cannot go on.
#[derive(Debug, PartialEq, thiserror::Error)]
pub(super) enum Halt {
    #[error("the body broke off at every mirror")]
    AllFailed,
    /// The client may have bytes of two files, so nothing more must be added to them.
    #[error("the mirrors have different files under one name, length and date")]
    Spoiled,
}

impl From<Halt> for Error {
    fn from(halt: Halt) -> Self {
        Self::new(Fault::Incomplete, halt.to_string())
    }
}

/// Dropping it ends its lanes.
pub(super) struct Split {
    shared: Arc<Shared>,
    _lanes: JoinSet<()>,
    _permit: SemaphorePermit<'static>,
}

impl Split {
    /// `first` is fetching what is `left` at `rate` bytes a second, and `tail` came before that.
    pub(super) fn start(
        helpers: Helpers,
        first: Segment,
        rate: f64,
        left: Range<u64>,
        tail: &[u8],
    ) -> Self {
        let Helpers { recruiter, attempts, permit } = helpers;
        recruiter.tried.lock().insert(first.attempt.replica.url.clone());
        recruiter.site.mirrors(|mirrors| mirrors.tally().split_downloads += 1);
        let round_trip = first.head_seconds().unwrap_or(0.0);
        let shared = Arc::new(Shared {
            file: recruiter.file.clone(),
            plan: Mutex::new(Plan::new(Instant::now(), left, tail, rate, round_trip)),
            attempts: Mutex::new(vec![first.attempt.handle()]),
            client: AtomicWaker::new(),
        });
        let mut lanes = JoinSet::new();
        lanes.spawn(Lane::carry_on(shared.clone(), first));
        let recruiter = Arc::new(recruiter);
        let mut attempts = attempts.into_iter();
        for _ in 0..MAX_HELPERS {
            lanes.spawn(help(shared.clone(), recruiter.clone(), attempts.next()));
        }
        Self { shared, _lanes: lanes, _permit: permit }
    }

    /// The next bytes, of which there must be some left.
    pub(super) fn poll_data(&mut self, cx: &mut Context<'_>) -> Poll<Result<Bytes, Halt>> {
        self.shared.client.register(cx.waker());
        loop {
            let next = self.shared.plan.lock().take();
            match next {
                Next::Data(data) => return Poll::Ready(Ok(data)),
                Next::Wait => return Poll::Pending,
                Next::Mismatch(lane) => {
                    self.shared.attempts.lock()[lane].report(Reason::OtherContent)
                }
                Next::Spoiled(lane) => {
                    self.shared.attempts.lock()[lane].report(Reason::OtherContent);
                    return Poll::Ready(Err(Halt::Spoiled));
                }
                Next::Stuck => return Poll::Ready(Err(Halt::AllFailed)),
            }
        }
    }
}

/// Keeps one place among the helpers filled.
async fn help(shared: Arc<Shared>, recruiter: Arc<Recruiter>, mut next: Option<Attempt>) {
    loop {
        match next {
            Some(attempt) => Lane::new(shared.clone(), attempt).join().await,
            None => tokio::time::sleep(RECRUIT_PERIOD).await,
        }
        next = recruiter.next();
    }
}
