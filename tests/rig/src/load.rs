//! Bounded traffic, and what became of it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand_distr::{Distribution, Exp};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use crate::{Answer, Client, Origin};

/// Traffic in the background stops by itself after this long.
const MAX_TIME: Duration = Duration::from_secs(600);

/// One request's fate.
#[derive(Clone, Debug)]
pub struct Sample {
    /// When it was due, from the start of the run.
    pub due: Duration,
    /// From when it was due to the end of its body.
    pub latency: Duration,
    pub status: u16,
    pub bytes: usize,
    /// The `X-Origin` of a success, and otherwise the cause.
    pub origin: String,
}

impl Sample {
    pub fn new(start: Instant, due: Instant, answer: &Answer) -> Self {
        let origin =
            if answer.status == 200 { answer.header("x-origin").to_owned() } else { answer.text() };
        Self {
            due: due - start,
            latency: due.elapsed(),
            status: answer.status,
            bytes: answer.body.len(),
            origin,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Tally(pub Vec<Sample>);

impl Tally {
    /// The fraction of the samples that satisfy `test`.
    pub fn fraction(&self, test: impl Fn(&Sample) -> bool) -> f64 {
        self.0.iter().filter(|sample| test(sample)).count() as f64 / self.0.len().max(1) as f64
    }

    /// The fraction that `origin` answered.
    pub fn share(&self, origin: &Origin) -> f64 {
        let address = origin.address().to_string();
        self.fraction(|sample| sample.origin == address)
    }

    /// The size of all bodies together.
    pub fn bytes(&self) -> usize {
        self.0.iter().map(|sample| sample.bytes).sum()
    }

    pub fn failures(&self) -> Vec<&Sample> {
        self.0.iter().filter(|sample| sample.status != 200).collect()
    }

    #[track_caller]
    pub fn assert_no_failure(&self) -> &Self {
        let failures = self.failures();
        assert!(!self.0.is_empty(), "no request was made");
        assert!(
            failures.is_empty(),
            "{} of {} failed, first {:?}",
            failures.len(),
            self.0.len(),
            failures[0]
        );
        self
    }

    /// The samples that were due in this range of seconds.
    pub fn during(&self, seconds: std::ops::Range<f64>) -> Self {
        Self(
            self.0
                .iter()
                .filter(|sample| seconds.contains(&sample.due.as_secs_f64()))
                .cloned()
                .collect(),
        )
    }

    pub fn mean_ms(&self) -> f64 {
        self.0.iter().map(|sample| sample.latency.as_secs_f64() * 1e3).sum::<f64>()
            / self.0.len().max(1) as f64
    }

    pub fn quantile_ms(&self, quantile: f64) -> f64 {
        let mut latencies: Vec<Duration> = self.0.iter().map(|sample| sample.latency).collect();
        latencies.sort_unstable();
        latencies[((latencies.len() - 1) as f64 * quantile) as usize].as_secs_f64() * 1e3
    }
}

/// Makes `count` requests for `target`, `concurrency` at a time.
pub async fn closed_loop(client: &Client, target: &str, count: usize, concurrency: usize) -> Tally {
    let mut traffic = Traffic::bounded(
        &vec![client.clone(); concurrency],
        target,
        count,
        Duration::ZERO,
        Duration::ZERO,
    );
    while traffic.users.join_next().await.is_some() {}
    traffic.take()
}

/// Makes requests as a Poisson process of `rate` a second, whether or not earlier ones are
/// answered. `request` is given each one's number.
pub async fn open_loop<F: Future<Output = Answer> + Send + 'static>(
    rate: f64,
    duration: Duration,
    seed: u64,
    mut request: impl FnMut(usize) -> F,
) -> Tally {
    let start = Instant::now();
    let mut rng = SmallRng::seed_from_u64(seed);
    let gaps = Exp::new(rate).unwrap();
    let mut due = start;
    let mut requests = JoinSet::new();
    for number in 0.. {
        due += Duration::from_secs_f64(gaps.sample(&mut rng));
        if due - start > duration.min(MAX_TIME) {
            break;
        }
        sleep_until(due).await;
        let answer = request(number);
        requests.spawn(async move { Sample::new(start, due, &answer.await) });
    }
    sleep_until(start + duration.min(MAX_TIME)).await;
    Tally(requests.join_all().await)
}

/// Makes each request when it is due, whether or not earlier ones are answered.
pub async fn replay<F: Future<Output = Answer> + Send + 'static>(
    schedule: impl IntoIterator<Item = (Duration, F)>,
) -> Tally {
    let start = Instant::now();
    let mut requests = JoinSet::new();
    for (due, answer) in schedule.into_iter().take_while(|(due, _)| *due < MAX_TIME) {
        sleep_until(start + due).await;
        requests.spawn(async move { Sample::new(start, start + due, &answer.await) });
    }
    Tally(requests.join_all().await)
}

/// Users in the background, each of whom asks again once answered.
pub struct Traffic {
    users: JoinSet<()>,
    samples: Arc<Mutex<Vec<Sample>>>,
    stopping: Arc<AtomicBool>,
    everything: Tally,
}

impl Traffic {
    /// One user for each of `clients`, each asking at most once in `pace`.
    pub fn start(clients: &[Client], target: &str, pace: Duration) -> Self {
        Self::bounded(clients, target, usize::MAX, pace, Duration::ZERO)
    }

    /// The same, with the users' turns spread evenly over `pace`.
    pub fn staggered(clients: &[Client], target: &str, pace: Duration) -> Self {
        Self::bounded(clients, target, usize::MAX, pace, pace / clients.len() as u32)
    }

    fn bounded(
        clients: &[Client],
        target: &str,
        count: usize,
        pace: Duration,
        gap: Duration,
    ) -> Self {
        let start = Instant::now();
        let made = Arc::new(AtomicUsize::new(0));
        let mut traffic = Self {
            users: JoinSet::new(),
            samples: Default::default(),
            stopping: Default::default(),
            everything: Default::default(),
        };
        for (turn, client) in (0..).zip(clients) {
            let client = client.clone();
            let target = target.to_owned();
            let made = made.clone();
            let samples = traffic.samples.clone();
            let stopping = traffic.stopping.clone();
            traffic.users.spawn(async move {
                let mut next_turn = start + gap * turn;
                if !gap.is_zero() {
                    sleep_until(next_turn).await;
                }
                while made.fetch_add(1, Relaxed) < count
                    && !stopping.load(Relaxed)
                    && start.elapsed() < MAX_TIME
                {
                    let due = Instant::now();
                    let sample = Sample::new(start, due, &client.get(&target).await);
                    samples.lock().push(sample);
                    if !gap.is_zero() {
                        // A missed turn is skipped, or one pause of the machine would leave all
                        // users asking at once from then on.
                        while next_turn <= Instant::now() {
                            next_turn += pace;
                        }
                        sleep_until(next_turn).await;
                    } else if !pace.is_zero() {
                        sleep_until(due + pace).await;
                    }
                }
            });
        }
        traffic
    }

    /// The requests that have ended since the last call.
    pub fn take(&mut self) -> Tally {
        let samples = std::mem::take(&mut *self.samples.lock());
        self.everything.0.extend_from_slice(&samples);
        Tally(samples)
    }

    /// The next `count` requests to end, or a few more.
    pub async fn next(&mut self, count: usize) -> Tally {
        self.take();
        crate::until("enough requests have ended", async || self.samples.lock().len() >= count)
            .await;
        self.take()
    }

    /// Lets the requests in progress end, and returns every request of the run.
    pub async fn stop(mut self) -> Tally {
        self.stopping.store(true, Relaxed);
        while self.users.join_next().await.is_some() {}
        self.take();
        self.everything
    }
}
