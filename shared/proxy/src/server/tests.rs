//! Cases that need a handler of their own to arise.

use http::HeaderValue;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpSocket, TcpStream};

use super::*;

/// Answers before it has read the body, with a large head that names the target.
struct Early(HeaderValue);

impl Handler for Early {
    const NAME: &str = "early";

    async fn handle(self: Arc<Self>, request: Box<Request<Incoming>>, _: Client) -> Response<Body> {
        let response = Response::builder().status(204).header("target", request.uri().path());
        response.header("filler", &self.0).body(Body::default()).unwrap()
    }
}

/// A client that has sent 100 requests, whose responses are more than the sockets hold.
async fn pipeline(traffic: &Traffic, limits: Limits) -> (Server<Early>, BufReader<TcpStream>) {
    let handler = || Early("x".repeat(100_000).parse().unwrap());
    let server = Server::start(traffic, limits, handler).unwrap();
    let listener = Listener::bind("127.0.0.1:0".parse().unwrap(), "--listen").unwrap();
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(4096).unwrap();
    let connecting = socket.connect(listener.address());
    server.listen(listener).unwrap();
    let mut client = BufReader::with_capacity(128, connecting.await.unwrap());
    let rest = "HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n";
    let requests: String = (0..100).map(|n| format!("POST /{n} {rest}")).collect();
    client.write_all(requests.as_bytes()).await.unwrap();
    (server, client)
}

#[tokio::test]
async fn a_client_that_takes_no_more_heads_is_timed_out() {
    let traffic = Traffic::new(1);
    let limits = Limits { idle: Duration::from_millis(200), ..Limits::default() };
    let (_server, mut client) = pipeline(&traffic, limits).await;
    client.fill_buf().await.unwrap();
    let closed = async {
        while traffic.connections() > 0 {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), closed).await.unwrap();
}

/// hyper goes on to the next request while the socket has yet to take the last head.
#[tokio::test]
async fn each_pipelined_response_has_its_own_headers_though_the_client_reads_slowly() {
    let (_server, client) = pipeline(&Traffic::new(1), Limits::default()).await;
    let mut lines = client.lines();
    for n in 0..100 {
        let mut next = async || lines.next_line().await.unwrap().unwrap();
        assert_eq!(
            [next().await, next().await],
            ["HTTP/1.1 204 No Content", &format!("Target: /{n}")]
        );
        while !next().await.is_empty() {}
    }
}
