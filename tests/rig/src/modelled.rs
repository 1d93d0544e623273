//! A web server that runs one of the simulator's queueing models in real time.
//!
//! Each request states its own cost in a header, which no balancer reads. Anything else, such as a
//! probe, has one cost and waits for a worker; only `/health` is answered at once.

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
use slab::Slab;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::origin::serve;
use crate::{Answer, Client, Port};
use fareway_simulator::{Server, ServerSpec};

/// How often a stream sends a chunk while it works.
const CHUNK_PERIOD: Duration = Duration::from_millis(50);

/// A request for a [`Modelled`] server.
#[derive(Clone, Debug)]
pub struct Job {
    pub method: &'static str,
    pub path: String,
    /// In service times.
    pub cost: f64,
    /// Whether the head is sent as soon as work begins, and the body in chunks while it goes on.
    pub streams: bool,
    /// The lengths of the request's body and, unless it streams, of the response's.
    pub sent_bytes: usize,
    pub answer_bytes: usize,
}

impl Job {
    /// Sends it for `base` and its path.
    pub async fn send(self, client: Client, base: String) -> Answer {
        let terms = format!("{} {} {}", self.cost, self.streams, self.answer_bytes);
        let target = base + &self.path;
        let body = vec![b'x'; self.sent_bytes];
        client.send(self.method, &target, &[("x-job", &terms)], body).await
    }
}

/// One job's work in seconds, and the signals that it has begun and ended.
struct Order {
    work: f64,
    begun: Option<oneshot::Sender<()>>,
    _ended: oneshot::Sender<()>,
}

pub struct Modelled {
    port: Port,
    requests: Arc<AtomicUsize>,
    _tasks: [AbortOnDropHandle<()>; 2],
}

impl Modelled {
    /// The spec's distance is left to a [`DelayLine`](crate::DelayLine).
    pub fn start(spec: ServerSpec, probe_cost: f64) -> Self {
        let port = Port::reserve();
        let requests = Arc::new(AtomicUsize::new(0));
        let (orders, inbox) = mpsc::unbounded_channel();
        let address = port.address;
        let counter = requests.clone();
        let handler = move |request: Request<Incoming>| {
            counter.fetch_add(usize::from(request.uri() != "/health"), Relaxed);
            answer(request, address, spec.service, probe_cost, orders.clone())
        };
        let worker = AbortOnDropHandle::new(tokio::spawn(work(Server::new(spec), inbox)));
        Self { port, requests, _tasks: [serve(address, || (), handler), worker] }
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address
    }

    /// How many requests it has been sent, besides health checks.
    pub fn requests(&self) -> usize {
        self.requests.load(Relaxed)
    }
}

async fn answer(
    request: Request<Incoming>,
    address: SocketAddr,
    service: f64,
    probe_cost: f64,
    orders: mpsc::UnboundedSender<Order>,
) -> Result<Response<UnsyncBoxBody<Bytes, Infallible>>, Infallible> {
    let (head, body) = request.into_parts();
    let _ = body.collect().await;
    let as_probe = format!("{probe_cost} false 0");
    let terms = head.headers.get("x-job").map_or(&*as_probe, |terms| terms.to_str().unwrap());
    let [cost, streams, bytes] = terms.split(' ').collect::<Vec<_>>()[..] else { unreachable!() };
    let (begun, has_begun) = oneshot::channel();
    let (_ended, has_ended) = oneshot::channel();
    if head.uri == "/health" {
        drop(_ended);
    } else {
        let work = service * cost.parse::<f64>().unwrap();
        let _ = orders.send(Order { work, begun: Some(begun), _ended });
    }
    let body = if streams == "true" {
        let _ = has_begun.await;
        let chunks = futures_util::stream::unfold(has_ended, async |mut has_ended| {
            timeout(CHUNK_PERIOD, &mut has_ended).await.err()?;
            Some((Ok(Frame::data(Bytes::from_static(b"data: more\n\n"))), has_ended))
        });
        StreamBody::new(chunks).boxed_unsync()
    } else {
        let _ = has_ended.await;
        Full::new(vec![b'x'; bytes.parse().unwrap()].into()).boxed_unsync()
    };
    Ok(Response::builder().header("x-origin", address.to_string()).body(body).unwrap())
}

/// Jobs end at their exact times in the model, so a late timer delays answers but costs no
/// capacity.
async fn work(mut server: Server, mut inbox: mpsc::UnboundedReceiver<Order>) {
    let start = Instant::now();
    let mut orders = Slab::<Order>::new();
    loop {
        let next_end = start + Duration::from_secs_f64(server.next_end().unwrap_or(1e6));
        let order = tokio::select! {
            Some(order) = inbox.recv() => Some(order),
            () = sleep_until(next_end) => None,
        };
        let time = start.elapsed().as_secs_f64();
        while let Some(end) = server.next_end().filter(|&end| end <= time) {
            let (ended, begun) = server.end(end);
            orders.remove(ended);
            begun.into_iter().for_each(|job| orders[job].begun = None);
        }
        if let Some(order) = order {
            let work = order.work;
            let job = orders.insert(order);
            if server.arrive(time, job, work) {
                orders[job].begun = None;
            }
        }
    }
}
