//! Downloads whose replica dies or crawls.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use fareway_rig::files::{file, noise};
use fareway_rig::raw::{Scripted, Wire, header};
use fareway_rig::{Answer, Client, Origin, Program, Service, mirrors, ms};

use crate::SITE;

const SIZE: usize = 2_000_000;

fn content(version: usize) -> Vec<u8> {
    (0..SIZE).map(|n| ((n + version) % 251) as u8).collect()
}

#[derive(Clone, Copy, Debug)]
enum Trouble {
    Dies,
    Freezes,
    Crawls,
}

/// What the mirror that is asked second has.
#[derive(Clone, Copy, Debug)]
struct Second {
    tag: &'static str,
    version: usize,
    takes_ranges: bool,
}

const SAME: Second = Second { tag: "\"v1\"", version: 0, takes_ranges: true };

fn head_for(request: &str, tag: &str, takes_ranges: bool) -> (String, usize) {
    let asked = header(request, "range")
        .filter(|_| takes_ranges && header(request, "if-range").is_none_or(|t| t == tag));
    let from = asked
        .map_or(0, |range| range["bytes=".len()..].split('-').next().unwrap().parse().unwrap());
    let status = if asked.is_some() {
        format!("206 Part\r\nContent-Range: bytes {from}-{}/{SIZE}", SIZE - 1)
    } else {
        "200 OK".into()
    };
    (format!("HTTP/1.1 {status}\r\nETag: {tag}\r\nContent-Length: {}\r\n\r\n", SIZE - from), from)
}

/// Two mirrors, of which whichever is asked first runs into `trouble` part way.
async fn download(
    trouble: Trouble,
    first_tag: &'static str,
    second: Second,
    headers: &[(&str, &str)],
) -> Answer {
    let asked_before = Arc::new(AtomicBool::new(false));
    let script = move |mut wire: Wire| {
        let is_first = !asked_before.swap(true, Relaxed);
        async move {
            let has = if is_first { Second { tag: first_tag, ..SAME } } else { second };
            let (head, from) = head_for(&wire.head().await, has.tag, has.takes_ranges);
            let content = content(has.version);
            let until = if is_first { 700_001 } else { SIZE };
            wire.send([head.as_bytes(), &content[from..until]].concat()).await;
            match trouble {
                Trouble::Dies => {}
                Trouble::Freezes => drop(wire.rest().await),
                Trouble::Crawls => {
                    for piece in content[until..].chunks(100) {
                        tokio::time::sleep(ms(20)).await;
                        wire.send(piece).await;
                    }
                }
            }
        }
    };
    let servers = [Scripted::start(script.clone()).await, Scripted::start(script).await];
    let proxy = mirrors(servers.iter().map(Scripted::url), "--hedge-budget 0").await;
    Client::of(&proxy).get_with(SITE, headers).await
}

#[tokio::test]
async fn a_download_carries_on_from_another_mirror_byte_for_byte() {
    for trouble in [Trouble::Dies, Trouble::Freezes, Trouble::Crawls] {
        let answer = download(trouble, SAME.tag, SAME, &[]).await;
        assert!(
            answer.status == 200 && answer.body == content(0),
            "{trouble:?}: {}",
            answer.status
        );
    }
    let answer =
        download(Trouble::Dies, SAME.tag, Second { takes_ranges: false, ..SAME }, &[]).await;
    assert!(answer.status == 200 && answer.body == content(0));
    let part = download(Trouble::Dies, SAME.tag, SAME, &[("range", "bytes=5000-")]).await;
    assert!(part.status == 206 && part.body == content(0)[5000..]);
}

#[tokio::test]
async fn where_sameness_cannot_be_shown_the_download_fails_visibly() {
    for (tag, second) in [
        (SAME.tag, Second { takes_ranges: false, version: 1, ..SAME }),
        (SAME.tag, Second { tag: "\"v2\"", version: 1, ..SAME }),
        (SAME.tag, Second { version: 1, ..SAME }),
        ("W/\"v1\"", Second { tag: "W/\"v1\"", ..SAME }),
    ] {
        assert_eq!(download(Trouble::Dies, tag, second, &[]).await.status, 0, "{second:?}");
    }
}

/// A mirror with a file of `size` bytes. Each answer breaks off after `cut` bytes for the first so
/// many `times`, and then its connection is closed or `freezes`.
async fn unsteady(size: usize, cut: usize, times: usize, freezes: bool) -> Scripted {
    let asked = Arc::new(AtomicUsize::new(0));
    Scripted::start(move |mut wire: Wire| {
        let is_cut = asked.fetch_add(1, Relaxed) < times;
        async move {
            let head = wire.head().await;
            let range = header(&head, "range").into_iter();
            let request = range.fold(http::Request::builder(), |r, range| r.header("range", range));
            let response = file(&request.body(Default::default()).unwrap(), noise(1, size), 1);
            let (status, body) = (response.status(), response.body());
            let headers = response
                .headers()
                .iter()
                .map(|(name, v)| format!("{name}: {}\r\n", v.to_str().unwrap()));
            let headers: String = headers.collect();
            wire.send(format!(
                "HTTP/1.1 {status}\r\n{headers}Content-Length: {}\r\n\r\n",
                body.len()
            ))
            .await;
            wire.send(&body[..if is_cut { cut.min(body.len()) } else { body.len() }]).await;
            if freezes {
                wire.rest().await;
            }
        }
    })
    .await
}

#[tokio::test]
async fn the_only_mirror_is_asked_again() {
    // The last is a connection that has been lost with its network.
    for (size, cut, times, freezes) in [
        (SIZE, 700_001, 1, false),
        (SIZE, 100_000, 99, false),
        (9000, 10, 1, false),
        (SIZE, 700_001, 1, true),
    ] {
        let server = unsteady(size, cut, times, freezes).await;
        let proxy = mirrors([server.url()], "").await;
        assert!(
            Client::of(&proxy).get(SITE).await.body == noise(1, size),
            "{size} {times} {freezes}"
        );
    }
}

#[tokio::test]
async fn a_range_that_is_not_the_rest_continues_nothing() {
    // It ends too soon, or begins too late.
    for (skipped, short_by) in [(0, 10), (10, 0)] {
        let server = Scripted::start(move |mut wire: Wire| async move {
            let (head, from) = head_for(&wire.head().await, SAME.tag, true);
            if from == 0 {
                wire.send([head.as_bytes(), &content(0)[..700_001]].concat()).await;
                return;
            }
            let part = from + skipped..SIZE - short_by;
            let head = format!(
                "HTTP/1.1 206 Part\r\nETag: {}\r\nContent-Range: bytes {}-{}/{SIZE}\r\nContent-Length: {}\r\n\r\n",
                SAME.tag, part.start, part.end - 1, part.len()
            );
            // The bytes are right for what was asked, so only the head can give it away.
            wire.send([head.as_bytes(), &content(0)[from..][..part.len()]].concat()).await;
        })
        .await;
        let proxy = mirrors([server.url()], "").await;
        assert_eq!(Client::of(&proxy).get(SITE).await.status, 0);
        assert_eq!(proxy.status().await["sites"][0]["failovers"], 0);
    }
}

#[tokio::test]
async fn a_chunked_body_is_resumed_at_its_own_mirror() {
    let server = Scripted::start(async |mut wire| {
        let request = wire.head().await;
        let (head, from) = head_for(&request, SAME.tag, true);
        let head = head.replace("Content-Length", "Transfer-Encoding: chunked\r\nX-Length");
        let part = &content(0)[from..if from == 0 { 700_001 } else { SIZE }];
        wire.send([format!("{head}{:x}\r\n", part.len()).as_bytes(), part, b"\r\n"].concat()).await;
        wire.send(if from == 0 { "" } else { "0\r\n\r\n" }).await;
    })
    .await;
    assert!(Client::of(&mirrors([server.url()], "").await).get(SITE).await.body == content(0));
}

#[tokio::test]
async fn a_mirror_that_never_gets_further_is_given_up() {
    let server = unsteady(SIZE, 4096, usize::MAX, false).await;
    assert_eq!(Client::of(&mirrors([server.url()], "").await).get(SITE).await.status, 0);
}

#[tokio::test]
async fn another_kind_of_server_carries_on_if_the_date_and_the_bytes_agree() {
    let mut other_header = noise(1, SIZE).to_vec();
    other_header[9] ^= 1;
    for (content, days, is_same) in
        [(noise(1, SIZE), 1, true), (noise(1, SIZE), 2, false), (other_header.into(), 1, false)]
    {
        let dying = unsteady(SIZE, 700_001, 1, false).await;
        let other =
            Origin::start(Service::default().answering(move |r| file(r, content.clone(), days)))
                .await;
        let proxy = mirrors([dying.url(), other.url()], "").await;
        assert!(Client::of(&proxy).get(&format!("{}/", dying.url())).await.body == noise(1, SIZE));
        // Otherwise the rest has come from the first mirror again.
        let again = proxy.replica(&dying.url()).await["requests"] == 2;
        assert_eq!(again, !is_same, "{days}");
    }
}

async fn standing(proxy: &Program) -> serde_json::Value {
    proxy.replicas().await.remove(0)
}

#[tokio::test]
async fn cancelled_downloads_leave_a_replicas_standing_unchanged() {
    let server = Scripted::start(async |mut wire| {
        wire.head().await;
        wire.send("HTTP/1.1 200 OK\r\nContent-Length: 9999999999\r\n\r\n").await;
        while wire.send([0; 65_536]).await {}
    })
    .await;
    let proxy = mirrors([server.url()], "").await;
    for _ in 0..5 {
        let mut wire = Wire::connect(proxy.address).await;
        wire.send(crate::fidelity::request("GET", "/", "")).await;
        wire.take(200_000).await;
    }
    fareway_rig::until("all five are over", async || proxy.status().await["connections"] == 1)
        .await;
    let standing = standing(&proxy).await;
    assert!(
        standing["ejected"].is_null() && standing["in_flight"] == 0 && standing["requests"] == 5,
        "{standing}"
    );
}
