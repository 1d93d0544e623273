//! A client and a server that speak HTTP/2, with bodies that stream.

use std::net::SocketAddr;
use std::path::Path;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use fareway_proxy::{Body, End, Error, tls};
use futures_util::FutureExt;
use futures_util::stream::poll_fn;
use http::{Request, Response};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::sign::SingleCertAndKey;
use tokio::net::TcpStream;
use tokio::sync::{Notify, mpsc};
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;

use crate::origin::listen;
use crate::{Answer, PATIENCE, Port};

/// A body of whatever is sent to the channel. It ends when the sender is dropped.
pub fn channel_body() -> (mpsc::UnboundedSender<Result<Frame<Bytes>, Error>>, Body) {
    let (sender, mut frames) = mpsc::unbounded_channel();
    (sender, Body::new(StreamBody::new(poll_fn(move |cx| frames.poll_recv(cx)))))
}

/// A gRPC call to the method at `path` of `site.test`.
pub fn call(path: &str, body: Body) -> Request<Body> {
    let request = Request::post(format!("http://site.test{path}")).header("te", "trailers");
    request.header("content-type", "application/grpc").body(body).unwrap()
}

/// The successful end of a gRPC call, which names its server in `X-Origin`.
pub fn call_answer(server: impl ToString) -> Response<Body> {
    let (frames, body) = channel_body();
    let trailers = http::HeaderMap::from_iter([("grpc-status".parse().unwrap(), 0.into())]);
    for frame in [Frame::data(Bytes::from_static(&[0; 5])), Frame::trailers(trailers)] {
        frames.send(Ok(frame)).unwrap();
    }
    let response = Response::builder().header("content-type", "application/grpc");
    response.header("x-origin", server.to_string()).body(body).unwrap()
}

/// One connection. Its window has room for every stream's.
#[derive(Clone)]
pub struct Http2Client(hyper::client::conn::http2::SendRequest<Body>);

impl Http2Client {
    /// Connects with no TLS, and with prior knowledge.
    pub async fn connect(address: SocketAddr) -> Self {
        let socket = TcpStream::connect(address).await.unwrap();
        socket.set_nodelay(true).unwrap();
        Self::over(socket).await
    }

    pub async fn over(stream: impl End + Send) -> Self {
        let (sender, connection) = hyper::client::conn::http2::Builder::new(TokioExecutor::new())
            .initial_stream_window_size(64 * 1024)
            .initial_connection_window_size(64 << 20)
            .handshake(TokioIo::new(stream))
            .await
            .unwrap();
        tokio::spawn(connection);
        Self(sender)
    }

    /// The head of the response.
    pub async fn start(&self, request: Request<Body>) -> hyper::Result<Response<Incoming>> {
        tokio::time::timeout(PATIENCE, self.0.clone().send_request(request)).await.unwrap()
    }

    /// The whole response, with any trailers among its headers.
    pub async fn send(&self, request: Request<Body>) -> Answer {
        let whole = async {
            let (head, body) = self.start(request).await?.into_parts();
            let body = tokio::time::timeout(PATIENCE, body.collect()).await.unwrap()?;
            let mut headers = head.headers;
            headers.extend(body.trailers().cloned().unwrap_or_default());
            Ok(Answer { status: head.status.as_u16(), headers, body: body.to_bytes() })
        };
        let cut =
            |error: hyper::Error| Answer { body: format!("{error:?}").into(), ..Answer::default() };
        whole.await.unwrap_or_else(cut)
    }

    pub async fn get(&self, url: &str) -> Answer {
        self.send(Request::get(url).body(Body::default()).unwrap()).await
    }
}

/// How a server takes its connections.
#[derive(Clone, Copy)]
pub struct Http2Options<'a> {
    /// With one, it speaks TLS and lets each client choose among these protocols.
    pub certificate: Option<&'a Path>,
    pub protocols: &'a [&'a str],
    pub max_streams: u32,
}

impl Default for Http2Options<'_> {
    fn default() -> Self {
        Self { certificate: None, protocols: &["h2", "http/1.1"], max_streams: 100 }
    }
}

pub struct Http2Server {
    pub port: Port,
    is_tls: bool,
    accepted: Arc<AtomicUsize>,
    going_away: Arc<Notify>,
    _tasks: JoinSet<()>,
}

impl Http2Server {
    pub fn start<F: Future<Output = Response<Body>> + Send + 'static>(
        options: Http2Options<'_>,
        answer: impl Fn(Request<Incoming>) -> F + Clone + Send + Sync + 'static,
    ) -> Self {
        Self::start_refusing(options, move |request| answer(request).map(Ok))
    }

    /// An error resets the stream with its reason.
    pub fn start_refusing<
        F: Future<Output = Result<Response<Body>, h2::Error>> + Send + 'static,
    >(
        options: Http2Options<'_>,
        answer: impl Fn(Request<Incoming>) -> F + Clone + Send + Sync + 'static,
    ) -> Self {
        let acceptor = options.certificate.map(|file| {
            let identity = SingleCertAndKey::from(tls::read_identity(file, file).unwrap());
            let builder = tls::with_defaults(rustls::ServerConfig::builder_with_provider);
            let mut config = builder.with_no_client_auth().with_cert_resolver(Arc::new(identity));
            config.alpn_protocols = options.protocols.iter().map(|&name| name.into()).collect();
            TlsAcceptor::from(Arc::new(config))
        });
        let (port, is_tls, max_streams) =
            (Port::reserve(), acceptor.is_some(), options.max_streams);
        let (accepted, going_away) = <(Arc<AtomicUsize>, Arc<Notify>)>::default();
        let (listener, count, signal) =
            (listen(port.address), accepted.clone(), going_away.clone());
        let mut tasks = JoinSet::new();
        tasks.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((socket, _)) = listener.accept().await {
                count.fetch_add(1, Relaxed);
                socket.set_nodelay(true).unwrap();
                let (acceptor, answer, signal) = (acceptor.clone(), answer.clone(), signal.clone());
                connections.spawn(async move {
                    let (stream, is_http2): (Box<dyn End + Send>, _) = match acceptor {
                        Some(acceptor) => {
                            let session = acceptor.accept(socket).await.ok()?;
                            let is_http2 = session.get_ref().1.alpn_protocol() == Some(b"h2");
                            (Box::new(session), is_http2)
                        }
                        None => (Box::new(socket), true),
                    };
                    let io = TokioIo::new(stream);
                    let service = service_fn(answer);
                    if !is_http2 {
                        return http1::Builder::new().serve_connection(io, service).await.ok();
                    }
                    let mut builder = http2::Builder::new(TokioExecutor::new());
                    builder.max_concurrent_streams(max_streams);
                    let mut connection = pin!(builder.serve_connection(io, service));
                    tokio::select! {
                        _ = &mut connection => return None,
                        () = signal.notified() => connection.as_mut().graceful_shutdown(),
                    }
                    connection.await.ok()
                });
            }
        });
        Self { port, is_tls, accepted, going_away, _tasks: tasks }
    }

    pub fn url(&self) -> String {
        format!("http{}://{}", if self.is_tls { "s" } else { "" }, self.port.address)
    }

    /// How many connections it has taken.
    pub fn accepted(&self) -> usize {
        self.accepted.load(Relaxed)
    }

    /// Sends GOAWAY on each connection of HTTP/2.
    pub fn go_away(&self) {
        self.going_away.notify_waiters();
    }
}
