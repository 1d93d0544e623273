//! A package manager's session on ten mirrors, beside the same on the best of them alone.

use std::time::Instant;

use fareway_rig::repositories::{Session, load_of};
use fareway_rig::{Client, Origin, Service, mirrors};
use futures_util::future::join_all;

use crate::report::{in_turns, table};

/// Round trips, in milliseconds.
const DISTANCES: [u64; 10] = [20, 25, 30, 40, 50, 60, 80, 100, 150, 200];

/// The requests that the mirrors get, the bytes that they send, and the seconds that it takes.
async fn measure(session: Session, at_once: usize, has_agent: bool) -> [f64; 3] {
    let start = |distance| Origin::start(Service::delayed(distance).answering(Session::answer));
    let all = join_all(DISTANCES.map(start)).await;
    let proxy = mirrors(all.iter().map(Origin::url), "").await;
    let began = Instant::now();
    match has_agent {
        true => session.run(&Client::of(&proxy), "http://site.test", at_once).await,
        false => session.run(&Client::direct(all[0].address()), "", at_once).await,
    }
    let (seconds, [requests, bytes]) = (began.elapsed().as_secs_f64(), load_of(&all));
    [requests as f64, bytes as f64, seconds]
}

pub(crate) async fn run() {
    table(
        "A session through a new agent, as a ratio to the nearest of its ten mirrors alone",
        "session | requests at once | requests | bytes | time",
    );
    for (session, at_once) in
        Session::ALL.into_iter().flat_map(|session| [(session, 1), (session, 8)])
    {
        let figures =
            in_turns(2, async |contender, _| measure(session, at_once, contender == 0).await).await;
        let [requests, bytes, time] = [0, 1, 2].map(|n| figures[0][n] / figures[1][n]);
        println!("| {session:?} | {at_once} | {requests:.2} | {bytes:.2} | {time:.2} |");
    }
}
