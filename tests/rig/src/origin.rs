//! A mock web server whose speed and answers can be changed while it runs.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;

use crate::Port;
use crate::link::Link;

/// How many of the latest requests are remembered.
const MEMORY: usize = 1024;

/// A request as the server received it.
pub type Seen = Request<Bytes>;
type Responder = Arc<dyn Fn(&Seen) -> Response<Bytes> + Send + Sync>;

/// A response with this status and body.
pub fn page(status: u16, body: impl Into<Bytes>) -> Response<Bytes> {
    Response::builder().status(status).body(body.into()).unwrap()
}

/// How a server behaves. By default it answers at once, with its own address in `X-Origin`.
#[derive(Clone)]
pub struct Service {
    /// The time that each request holds a worker, or the mean of an exponential one. A query of
    /// `work=MILLISECONDS` overrides it.
    pub work: Duration,
    pub exponential: bool,
    /// How many requests are worked on at once; the others queue.
    pub workers: usize,
    /// A further delay that holds no worker, as distance would add.
    pub distance: Duration,
    /// Bytes a second that all of its responses share.
    pub bandwidth: Option<f64>,
    pub responder: Responder,
}

impl Default for Service {
    fn default() -> Self {
        let work = Duration::ZERO;
        let distance = Duration::ZERO;
        let workers = Semaphore::MAX_PERMITS;
        Self {
            work,
            exponential: false,
            workers,
            distance,
            bandwidth: None,
            responder: Arc::new(|_| page(200, "hello\n")),
        }
    }
}

impl Service {
    /// Answers after a fixed number of milliseconds, however many ask.
    pub fn delayed(millis: u64) -> Self {
        Self { distance: crate::ms(millis), ..Self::default() }
    }

    /// Can do `capacity` requests a second on `workers`, each in the same time.
    pub fn limited(workers: usize, capacity: f64) -> Self {
        Self {
            work: Duration::from_secs_f64(workers as f64 / capacity),
            workers,
            ..Self::default()
        }
    }

    pub fn answering(
        self,
        responder: impl Fn(&Seen) -> Response<Bytes> + Send + Sync + 'static,
    ) -> Self {
        Self { responder: Arc::new(responder), ..self }
    }
}

struct State {
    address: SocketAddr,
    service: Mutex<Service>,
    workers: Arc<Semaphore>,
    rng: Mutex<SmallRng>,
    link: Link,
    seen: Mutex<Vec<Seen>>,
    requests: AtomicUsize,
    probes: AtomicUsize,
    connections: AtomicUsize,
}

pub struct Origin {
    state: Arc<State>,
    port: Port,
    task: Option<AbortOnDropHandle<()>>,
}

impl Origin {
    pub async fn start(service: Service) -> Self {
        let port = Port::reserve();
        let state = State {
            address: port.address,
            workers: Arc::new(Semaphore::new(service.workers)),
            rng: Mutex::new(SmallRng::seed_from_u64(
                (service.work + service.distance).as_nanos() as u64
            )),
            service: Mutex::new(service),
            link: Link::new(f64::INFINITY),
            seen: Mutex::default(),
            requests: AtomicUsize::new(0),
            probes: AtomicUsize::new(0),
            connections: AtomicUsize::new(0),
        };
        let mut origin = Self { state: Arc::new(state), port, task: None };
        origin.resume().await;
        origin
    }

    /// Closes the port and every connection.
    pub async fn stop(&mut self) {
        if let Some(task) = self.task.take() {
            task.abort();
            let _ = task.await;
        }
    }

    pub async fn resume(&mut self) {
        let counted = self.state.clone();
        let state = self.state.clone();
        let on_connection = move || {
            counted.connections.fetch_add(1, Relaxed);
        };
        let handler = move |request| answer(state.clone(), request);
        self.task = Some(serve(self.port.address, on_connection, handler));
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address
    }

    /// `http://address`, with no final slash.
    pub fn url(&self) -> String {
        self.port.url()
    }

    /// Changes everything but the number of workers.
    pub fn change(&self, change: impl FnOnce(&mut Service)) {
        change(&mut self.state.service.lock());
    }

    pub fn requests(&self) -> usize {
        self.state.requests.load(Relaxed)
    }

    pub fn probes(&self) -> usize {
        self.state.probes.load(Relaxed)
    }

    pub fn connections(&self) -> usize {
        self.state.connections.load(Relaxed)
    }

    /// The latest requests, oldest first.
    pub fn seen(&self) -> Vec<Seen> {
        self.state.seen.lock().clone()
    }

    pub fn last(&self) -> Seen {
        self.state.seen.lock().last().expect("the server has had a request").clone()
    }
}

pub(crate) fn listen(address: SocketAddr) -> TcpListener {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.set_reuseaddr(true).unwrap();
    socket.bind(address).unwrap();
    socket.listen(4096).unwrap()
}

/// Serves HTTP until the handle is dropped, which closes the port and every connection.
pub(crate) fn serve<F>(
    address: SocketAddr,
    on_connection: impl Fn() + Send + 'static,
    handler: impl Fn(Request<Incoming>) -> F + Clone + Send + 'static,
) -> AbortOnDropHandle<()>
where
    F: Future<Output = Result<Response<UnsyncBoxBody<Bytes, Infallible>>, Infallible>>
        + Send
        + 'static,
{
    let listener = listen(address);
    AbortOnDropHandle::new(tokio::spawn(async move {
        let mut connections = JoinSet::new();
        while let Ok((socket, _)) = listener.accept().await {
            while connections.try_join_next().is_some() {}
            on_connection();
            socket.set_nodelay(true).unwrap_or_default();
            let builder = hyper::server::conn::http1::Builder::new();
            let service = service_fn(handler.clone());
            connections.spawn(builder.serve_connection(TokioIo::new(socket), service));
        }
    }))
}

async fn answer(
    state: Arc<State>,
    request: Request<Incoming>,
) -> Result<Response<UnsyncBoxBody<Bytes, Infallible>>, Infallible> {
    let (head, body) = request.into_parts();
    let request = Request::from_parts(head, body.collect().await.unwrap_or_default().to_bytes());
    // An agent's probe is served like any request, but is no user's and is not counted as one.
    if request.method() == "OPTIONS" && request.uri().path().ends_with("/robots.txt") {
        state.probes.fetch_add(1, Relaxed);
    } else {
        state.requests.fetch_add(1, Relaxed);
        let mut seen = state.seen.lock();
        if seen.len() == 2 * MEMORY {
            seen.drain(..MEMORY);
        }
        seen.push(request.clone());
    }
    let service = state.service.lock().clone();
    // Health checks are free, so that a balancer is not charged for making them.
    let asked = request.uri().query().and_then(|query| query.strip_prefix("work=")?.parse().ok());
    let is_limited = service.workers != Semaphore::MAX_PERMITS;
    if (!service.work.is_zero() || asked.is_some() || is_limited) && request.uri() != "/health" {
        // Like a real server, it finishes the work even if the client has left.
        let _ = tokio::spawn(work(state.clone(), asked.map(crate::ms))).await;
    }
    if !service.distance.is_zero() {
        tokio::time::sleep(service.distance).await;
    }
    let mut response = (service.responder)(&request);
    response.headers_mut().insert("x-origin", state.address.to_string().parse().unwrap());
    let Some(bandwidth) = service.bandwidth else {
        return Ok(response.map(|body| Full::new(body).boxed_unsync()));
    };
    let length = response.body().len();
    response.headers_mut().insert("content-length", length.into());
    Ok(response.map(|body| paced(state.link.at(bandwidth), body)))
}

fn paced(link: Link, body: Bytes) -> UnsyncBoxBody<Bytes, Infallible> {
    let slices = futures_util::stream::unfold((link, body), |(link, mut body)| async move {
        let slice =
            Some(body.split_to(body.len().min(Link::TURN))).filter(|slice| !slice.is_empty())?;
        link.send(slice.len()).await;
        Some((Ok(Frame::data(slice)), (link, body)))
    });
    StreamBody::new(slices).boxed_unsync()
}

async fn work(state: Arc<State>, asked: Option<Duration>) {
    let _worker = state.workers.acquire().await;
    let Service { work, exponential, .. } = *state.service.lock();
    let work = asked.unwrap_or(work);
    let scale = if exponential { -(1.0 - state.rng.lock().random::<f64>()).ln() } else { 1.0 };
    // The timer rounds up to whole milliseconds, which would cost a fast server capacity.
    tokio::time::sleep(work.mul_f64(scale).saturating_sub(crate::ms(1))).await;
}
