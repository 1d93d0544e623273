//! A response that has ended at the backend is not finished until its client has it.

use fareway_proxy::Body;
use fareway_rig::files::noise;
use fareway_rig::http2::Http2Client;
use fareway_rig::raw::Wire;
use fareway_rig::{Origin, Program, Service, mirrors, ms, page, server_agent};
use http::Request;
use http_body_util::BodyExt;
use rustix::process::Signal;

use crate::SITE;
use crate::fidelity::request;

/// Longer than a draining agent waits once it has nothing in progress.
const PAUSE: u64 = 1500;

async fn agents(content: bytes::Bytes) -> (Origin, [Program; 2]) {
    let origin =
        Origin::start(Service::default().answering(move |_| page(200, content.clone()))).await;
    let agents = [
        server_agent(&format!("--backend {}", origin.url())).await,
        mirrors([origin.url()], "").await,
    ];
    (origin, agents)
}

#[tokio::test]
async fn a_slow_reader_gets_the_end_of_a_download() {
    // One of these leaves its end in the agent's buffer, whatever the kernel's buffers take.
    let read = async |length| {
        let content = noise(1, length);
        let (_origin, agents) = agents(content.clone()).await;
        for mut program in agents {
            let mut wire = Wire::connect_narrowly(program.address).await;
            wire.send(request("GET", "/", "")).await;
            wire.head().await;
            program.signal(Signal::TERM);
            tokio::time::sleep(ms(PAUSE)).await;
            assert!(wire.rest().await.0 == content, "{length}");
            drop(wire);
            assert!(program.exit().await.success());
        }
    };
    futures_util::future::join_all((0..12).map(|step| read(1_900_000 + step * 200_000))).await;
}

#[tokio::test]
async fn so_does_one_of_http2_whose_window_is_shut() {
    let content = noise(1, 100_000);
    let (_origin, agents) = agents(content.clone()).await;
    for mut program in agents {
        let client = Http2Client::connect(program.address).await;
        let response = client.start(Request::get(SITE).body(Body::default()).unwrap()).await;
        program.signal(Signal::TERM);
        tokio::time::sleep(ms(PAUSE)).await;
        assert!(response.unwrap().collect().await.unwrap().to_bytes() == content);
        assert!(program.exit().await.success());
    }
}
