//! A traffic spike that comes before help does, and the client agent's part in sparing the origin.

use bytes::Bytes;
use fareway_rig::load::closed_loop;
use fareway_rig::{
    Answer, Client, Origin, Port, Replica, Service, client_agent, manager, page, until,
};
use futures_util::future::join_all;
use http::Response;
use rustix::process::Signal;

use crate::rescue::member;

/// So long that only the alarm can make the call.
const SLOW: &str = "--rescue-interval 1m";
/// Four times as many as the origin's own queue holds.
const MANY: u64 = 60;

/// Sends a spike of `request`s to an origin whose only candidate is frozen until they are waiting.
/// One request comes before the spike, and learns the origin's list if it `has_list`.
async fn spike_before_help<F: Future<Output = Answer>>(
    has_list: bool,
    request: impl Fn(String) -> F,
) -> Replica {
    let registry = manager("").await;
    let rescuer_flags = format!("--bandwidth-cap 8MB/s {SLOW}");
    let rescuer = member(&registry, Service::default(), &rescuer_flags).await;
    let pages = Service::default().answering(|request| {
        page(200, vec![b'x'; if request.uri() == "/large" { 60_000 } else { 6000 }])
    });
    let port = Port::reserve();
    let list = if has_list { format!("--replica {}", port.url()) } else { String::new() };
    let flags = format!("--community {} --bandwidth-cap 100kB/s {SLOW} {list}", registry.url());
    let origin = Replica::start(port, pages, &flags).await;
    origin.agent.logs("registered with the community").await;
    request(format!("{}/first", origin.url())).await;
    rescuer.agent.signal(Signal::STOP);
    until("help is called", async || {
        Client::of(&origin.agent).get_with("/large", &[("cookie", "a=1")]).await;
        origin.agent.status().await["rescue"]["state"] == "sos"
    })
    .await;
    let thaw = async {
        until("the spike waits", async || events(&origin, "queued").await > MANY / 2).await;
        rescuer.agent.signal(Signal::CONT);
    };
    let spike = join_all((0..MANY).map(|_| request(format!("{}/page", origin.url()))));
    for answer in tokio::join!(spike, thaw).0 {
        assert_eq!((answer.status, answer.body.len()), (200, 6000), "{}", answer.text());
    }
    origin
}

async fn events(origin: &Replica, kind: &str) -> u64 {
    origin.agent.status().await["events"][kind].as_u64().unwrap()
}

#[tokio::test]
async fn plain_clients_wait_for_the_rescuer_and_are_redirected() {
    let origin = spike_before_help(false, Client::follow).await;
    assert!(events(&origin, "redirected").await > MANY / 2);
    assert_eq!(events(&origin, "refused").await, 0);
}

#[tokio::test]
async fn client_agents_wait_for_the_rescuer_and_are_given_the_list() {
    for has_list in [false, true] {
        let proxy = client_agent("").await;
        let origin = spike_before_help(has_list, |url| Client::of(&proxy).fetch(&url)).await;
        assert!(origin.origin.requests() < MANY as usize / 2, "{}", origin.origin.requests());
        assert!(events(&origin, "turned_away").await > MANY / 2);
        assert_eq!((events(&origin, "redirected").await, events(&origin, "refused").await), (0, 0));
    }
}

const OLD: &str = "Thu, 01 Jan 2026 00:00:00 GMT";
const NEW: &str = "Fri, 02 Jan 2026 00:00:00 GMT";

/// A server agent's response with a list. A 503 is its own refusal.
fn listing(status: u16, date: &str, list: &str) -> Response<Bytes> {
    let mut response = page(status, "from the origin");
    let headers = response.headers_mut();
    headers.insert("replica-date", date.parse().unwrap());
    headers.insert("replica-addresses", list.parse().unwrap());
    if status == 503 {
        let refusal = "fareway-server; error=connection_limit_reached";
        headers.insert("proxy-status", refusal.parse().unwrap());
    }
    response
}

/// An origin that lists `rescuer`, and turns away every request that offers to go elsewhere.
async fn pressed_origin(rescuer: &Origin, status: u16) -> Origin {
    let origin = Origin::start(Service::default()).await;
    let list = format!("\"{}/\", \"{}/\";rescuer", origin.url(), rescuer.url());
    let service = Service::default().answering(move |request| {
        let offers = request.headers().contains_key("replica-retry");
        listing(if offers { 503 } else { status }, NEW, &list)
    });
    origin.change(|old| *old = service);
    origin
}

#[tokio::test]
async fn a_request_that_is_turned_away_goes_to_the_rescuer_unless_it_is_private() {
    let rescuer = Origin::start(Service::default()).await;
    let proxy = client_agent("-k 0").await;
    let origin = pressed_origin(&rescuer, 200).await;
    let client = Client::of(&proxy);
    let tally = closed_loop(&client, &origin.url(), 40, 1).await;
    assert_eq!(tally.assert_no_failure().share(&rescuer), 1.0);
    assert!(origin.requests() > 1, "the origin was never drawn");
    let private = client.get_with(&origin.url(), &[("cookie", "a=1")]).await;
    assert_eq!((private.status, &*private.text()), (200, "from the origin"));
}

#[tokio::test]
async fn it_comes_back_when_the_rescuer_declines_freezes_or_is_dead() {
    let mut rescuer = Origin::start(Service::default().answering(|_| page(421, ""))).await;
    let working = pressed_origin(&rescuer, 200).await;
    let failing = pressed_origin(&rescuer, 500).await;
    let proxy = client_agent("-k 0").await;
    let tally = closed_loop(&Client::of(&proxy), &failing.url(), 20, 1).await;
    assert_eq!(tally.fraction(|sample| sample.status == 500), 1.0, "{tally:?}");
    closed_loop(&Client::of(&proxy), &working.url(), 20, 1).await.assert_no_failure();
    rescuer.change(|service| *service = Service::delayed(600_000));
    let frozen = client_agent("-k 0").await;
    closed_loop(&Client::of(&frozen), &working.url(), 8, 8).await.assert_no_failure();
    rescuer.stop().await;
    closed_loop(&Client::of(&proxy), &working.url(), 20, 1).await.assert_no_failure();
}

#[tokio::test]
async fn one_that_is_sent_on_unasked_comes_back_too() {
    let rescuer = Origin::start(Service::default().answering(|_| page(421, ""))).await;
    let origin = Origin::start(Service::default()).await;
    let proxy = client_agent("").await;
    let alone = format!("\"{}/\"", origin.url());
    let helped = format!("{alone}, \"{}/\";rescuer", rescuer.url());
    let service = Service::default().answering(move |request| {
        match (request.uri().path(), &request.headers()["replica-date"]) {
            ("/first", _) => listing(200, OLD, &alone),
            (_, date) if date == OLD => listing(503, NEW, &helped),
            _ => listing(200, NEW, &helped),
        }
    });
    origin.change(|old| *old = service);
    for path in ["first", "second"] {
        assert_eq!(Client::of(&proxy).get(&format!("{}/{path}", origin.url())).await.status, 200);
    }
    assert_eq!((origin.requests(), rescuer.requests()), (3, 1));
}
