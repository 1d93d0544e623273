//! Under load and among aborts, each client gets its own answer whole, in every pairing of versions.

use bytes::Bytes;
use fareway_proxy::{Body, Error, Fault, body};
use fareway_rig::files::noise;
use fareway_rig::http2::{Http2Client, Http2Options, Http2Server, channel_body};
use fareway_rig::raw::Wire;
use fareway_rig::{Answer, Authority, Client, Program, mirrors, server_agent};
use futures_util::future::join_all;
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::{Frame, Incoming};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::SITE;

const SIZES: [usize; 6] = [0, 1, 700, 16_384, 70_000, 400_000];

/// All that a request and its answer hold follows from its id.
struct Job {
    id: u64,
    upload: Bytes,
    download: Bytes,
    has_length: bool,
    server_aborts: bool,
    client_aborts: bool,
}

impl Job {
    fn of(id: u64) -> Self {
        let rng = &mut SmallRng::seed_from_u64(id);
        let mut content = |seed| noise(seed, SIZES[rng.random_range(0..SIZES.len())]);
        let (upload, download) = (content(2 * id), content(2 * id + 1));
        let server_aborts = download.len() > 1 && rng.random_bool(0.08);
        let (has_length, client_aborts) = (rng.random(), rng.random_bool(0.1));
        Self { id, upload, download, has_length, server_aborts, client_aborts }
    }

    fn url(&self) -> String {
        format!("{SITE}{}", self.id)
    }

    fn check(&self, answer: &Answer) {
        let Self { id, download, .. } = self;
        if self.server_aborts {
            assert!([0, 502].contains(&answer.status), "{id} looks whole: {}", answer.status);
        } else {
            assert_eq!(
                (answer.status, answer.header("id")),
                (200, &*id.to_string()),
                "{}",
                answer.text()
            );
            assert!(answer.body == download, "{id} has other bytes");
        }
    }
}

async fn serve(request: Request<Incoming>) -> Response<Body> {
    let Ok(job) = request.uri().path()[1..].parse().map(Job::of) else {
        return Response::default();
    };
    let is_whole = request.collect().await.is_ok_and(|body| body.to_bytes() == job.upload);
    let mut response =
        Response::builder().status(if is_whole { 200 } else { 400 }).header("id", job.id);
    if job.has_length {
        response = response.header("content-length", job.download.len());
    }
    let (frames, body) = channel_body();
    let mut first = job.download;
    let second = first.split_off(first.len() / 2);
    let broken = || Error::new(Fault::Incomplete, "aborted");
    let second = if job.server_aborts { Err(broken()) } else { Ok(Frame::data(second)) };
    frames.send(Ok(Frame::data(first))).and_then(|()| frames.send(second)).unwrap();
    response.body(body).unwrap()
}

async fn ask_by_http1(proxy: &Program, client: &Client, job: &Job) {
    if !job.client_aborts {
        return job.check(&client.send("POST", &job.url(), &[], job.upload.clone()).await);
    }
    let (mut wire, length) = (Wire::connect(proxy.address).await, job.upload.len());
    wire.send(format!("POST {} HTTP/1.1\r\nContent-Length: {length}\r\n\r\n", job.url())).await;
    // It leaves during its upload, or else during the answer.
    wire.send(&job.upload[..if job.has_length { length / 2 } else { length }]).await;
    if !job.has_length {
        wire.head().await;
    }
}

async fn ask_by_http2(client: &Http2Client, job: &Job) {
    let (frames, streamed) = channel_body();
    frames.send(Ok(Frame::data(job.upload.clone()))).unwrap();
    if job.client_aborts && job.upload.len().is_multiple_of(2) {
        frames.send(Err(Error::new(Fault::Incomplete, "aborted"))).unwrap();
    }
    drop(frames);
    let body = if job.has_length { body::full(job.upload.clone()) } else { streamed };
    let request = Request::post(job.url()).body(body).unwrap();
    if job.client_aborts {
        drop(client.start(request).await)
    } else {
        job.check(&client.send(request).await)
    }
}

#[tokio::test]
async fn every_answer_is_the_right_one_and_whole_or_visibly_cut() {
    let authority = Authority::default();
    let file = authority.issue(&["127.0.0.1"]);
    let trust = format!("--ca-file {}", authority.file().display());
    for (protocol, is_middle_http2) in
        [("h2", true), ("h2", false), ("http/1.1", true), ("http/1.1", false)]
    {
        let options =
            Http2Options { certificate: Some(&file), protocols: &[protocol], max_streams: 8 };
        let server = Http2Server::start(options, serve);
        let tls =
            if is_middle_http2 { format!("--tls-cert {}", file.display()) } else { String::new() };
        let agent = server_agent(&format!("--backend {} {trust} {tls}", server.url())).await;
        let scheme = if is_middle_http2 { "https" } else { "http" };
        let proxy = mirrors([format!("{scheme}://{}", agent.address)], &trust).await;
        let (http1, http2) = (Client::of(&proxy), Http2Client::connect(proxy.address).await);
        let user = async |user: u64| {
            for job in (0..25).map(|n| Job::of(user * 100 + n)) {
                if user.is_multiple_of(2) {
                    ask_by_http1(&proxy, &http1, &job).await
                } else {
                    ask_by_http2(&http2, &job).await
                }
            }
        };
        join_all((0..16).map(user)).await;
    }
}
