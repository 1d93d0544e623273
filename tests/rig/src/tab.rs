//! A client that uses HTTPS as a browser's tab does: one connection through a proxy, kept until the
//! server or the proxy ends it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, interval, sleep};

use crate::raw::Wire;

type Error = Box<dyn std::error::Error + Send + Sync>;

#[derive(Clone, Copy, Debug)]
pub enum Protocol {
    Http1,
    Http2,
}

enum Sender {
    Http1(http1::SendRequest<Empty<Bytes>>),
    Http2(http2::SendRequest<Empty<Bytes>>),
}

pub struct Tab {
    /// The authority that it trusts, in PEM.
    root: String,
    proxy: SocketAddr,
    /// `host:port`.
    site: String,
    protocol: Protocol,
    sender: Option<Sender>,
    pub handshakes: u32,
}

impl Tab {
    pub fn new(root: String, proxy: SocketAddr, site: &str, protocol: Protocol) -> Self {
        Self { root, proxy, site: site.into(), protocol, sender: None, handshakes: 0 }
    }

    /// Loads a page, and returns the address of the web server that gave it. A request that was sent
    /// is never repeated, so that no failure is hidden.
    pub async fn load(&mut self, target: &str) -> Result<SocketAddr, Error> {
        let (head, body) = self.start(target).await?.into_parts();
        body.collect().await?;
        let origin = head.headers.get("x-origin").ok_or_else(|| head.status.to_string())?;
        Ok(origin.to_str()?.parse()?)
    }

    /// Returns at the head of the response.
    pub async fn start(&mut self, target: &str) -> Result<Response<Incoming>, Error> {
        let url = match self.protocol {
            Protocol::Http1 => target.to_owned(),
            Protocol::Http2 => format!("https://{}{target}", self.site),
        };
        loop {
            let is_new = self.sender.is_none();
            let mut sender = match self.sender.take() {
                Some(sender) => sender,
                None => self.connect().await?,
            };
            let request = Request::get(&url).header("host", &self.site).body(Empty::new())?;
            let outcome = match &mut sender {
                Sender::Http1(sender) => {
                    let _ = sender.ready().await;
                    sender.try_send_request(request).await
                }
                Sender::Http2(sender) => sender.try_send_request(request).await,
            };
            match outcome {
                Ok(response) => {
                    self.sender = Some(sender);
                    return Ok(response);
                }
                Err(error)
                    if !is_new && (error.message().is_some() || is_going_away(error.error())) => {}
                Err(error) => return Err(error.into_error().into()),
            }
        }
    }

    async fn connect(&mut self) -> Result<Sender, Error> {
        self.handshakes += 1;
        let (wire, status) = Wire::tunnel(self.proxy, &self.site).await;
        if status != 200 {
            return Err(format!("CONNECT was answered {status}").into());
        }
        wire.socket.set_nodelay(true)?;
        let (name, _) = self.site.rsplit_once(':').unwrap();
        let shake = |alpn| crate::handshake(&self.root, wire.socket, name, alpn);
        Ok(match self.protocol {
            Protocol::Http1 => {
                let (sender, connection) =
                    http1::handshake(TokioIo::new(shake("http/1.1").await?)).await?;
                tokio::spawn(connection);
                Sender::Http1(sender)
            }
            Protocol::Http2 => {
                let io = TokioIo::new(shake("h2").await?);
                let (sender, connection) = http2::handshake(TokioExecutor::new(), io).await?;
                tokio::spawn(connection);
                Sender::Http2(sender)
            }
        })
    }
}

/// Whether the server has said, by GOAWAY, that it did not take the request.
fn is_going_away(error: &hyper::Error) -> bool {
    let cause =
        std::error::Error::source(error).and_then(|cause| cause.downcast_ref::<h2::Error>());
    cause.is_some_and(|cause| cause.is_go_away() && cause.is_remote())
}

/// What one of [`Tabs`] has met with.
#[derive(Clone, Default)]
struct Browsing {
    /// The web server of its last page.
    at: Option<SocketAddr>,
    pages: u32,
    failures: Vec<String>,
    handshakes: u32,
}

/// Tabs that each load a page at a steady pace, until this is dropped.
pub struct Tabs {
    browsing: Arc<Mutex<Vec<Browsing>>>,
    _tasks: JoinSet<()>,
}

impl Tabs {
    pub fn open(tabs: Vec<Tab>, period: Duration) -> Self {
        let count = tabs.len();
        let browsing = Arc::new(Mutex::new(vec![Browsing::default(); count]));
        let mut tasks = JoinSet::new();
        for (index, mut tab) in tabs.into_iter().enumerate() {
            let browsing = browsing.clone();
            tasks.spawn(async move {
                sleep(period * index as u32 / count as u32).await;
                let mut ticks = interval(period);
                ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
                loop {
                    ticks.tick().await;
                    let outcome = tab.load("/").await;
                    let own = &mut browsing.lock()[index];
                    own.handshakes = tab.handshakes;
                    own.pages += 1;
                    match outcome {
                        Ok(origin) => own.at = Some(origin),
                        Err(error) => own.failures.push(format!("{error:?}")),
                    }
                }
            });
        }
        Self { browsing, _tasks: tasks }
    }

    /// How many had their last page from the web server at `origin`.
    pub fn count_at(&self, origin: SocketAddr) -> usize {
        self.browsing.lock().iter().filter(|tab| tab.at == Some(origin)).count()
    }

    /// Waits until each has tried `count` more pages.
    pub async fn load_more(&self, count: u32) {
        let least = || self.browsing.lock().iter().map(|tab| tab.pages).min().unwrap();
        let goal = least() + count;
        crate::until("the tabs have loaded more pages", async || least() >= goal).await;
    }

    pub fn failures(&self) -> Vec<String> {
        self.browsing.lock().iter().flat_map(|tab| tab.failures.clone()).collect()
    }

    /// Those after each tab's first.
    pub fn extra_handshakes(&self) -> u32 {
        self.browsing.lock().iter().map(|tab| tab.handshakes.saturating_sub(1)).sum()
    }
}
