//! What web servers see of probes. How many there are in other traffic is tested in virtual time.

use fareway_rig::load::{closed_loop, open_loop};
use fareway_rig::raw::{self, Scripted, Wire, ok};
use fareway_rig::{Client, Port, Replica, Service, client_agent, fixed_pool, mirrors, ms};
use futures_util::future::join_all;
use tokio::sync::mpsc;

use crate::SITE;

#[tokio::test]
async fn healthy_servers_with_slow_pages_see_at_most_three_percent_more_requests() {
    let run = async |has_agents| {
        let pool = fixed_pool([(); 4].map(|()| (Service::default(), ""))).await;
        let start = async |_| match has_agents {
            true => client_agent("").await,
            false => mirrors(pool.iter().map(|replica| replica.origin.url()), "").await,
        };
        let proxies = join_all((0..8).map(start)).await;
        let site = if has_agents { format!("{}/", pool[0].url()) } else { SITE.into() };
        let ask = |n: usize| {
            Client::of(&proxies[n % 8]).fetch(&format!("{site}?work={}", 100 + n * 193 % 500))
        };
        let made = open_loop(35.0, ms(10_000), 1, ask).await.assert_no_failure().0.len();
        let seen = pool.iter().map(|replica| replica.origin.requests() + replica.origin.probes());
        let seen = seen.sum::<usize>();
        assert!(seen * 100 <= made * 103, "agents: {has_agents}; {seen} for {made}");
    };
    tokio::join!(run(false), run(true));
}

#[tokio::test]
async fn a_probe_is_for_an_ordinary_path_and_has_nothing_of_the_users() {
    let (heads, mut probes) = mpsc::unbounded_channel();
    let server = Scripted::start(move |mut wire| {
        let heads = heads.clone();
        async move {
            while let Some(head) = wire.through("\r\n\r\n").await {
                let head = String::from_utf8(head).unwrap();
                match head.split(' ').collect::<Vec<_>>()[..2] {
                    ["GET", path] if path.ends_with("/held") => std::future::pending().await,
                    ["GET", _] => {}
                    _ => drop(heads.send(head)),
                }
                wire.send(ok("")).await;
            }
        }
    })
    .await;
    let base = format!("{}/app", server.url());
    let agent = fareway_rig::server_agent(&format!("--backend {base}")).await;
    let proxy = mirrors([base, "+credentials".into()], "").await;
    let secrets = [("cookie", "secret"), ("authorization", "secret"), ("replica-date", "x")];
    for (program, site) in [(&agent, "/"), (&proxy, SITE)] {
        let (client, held) = (Client::of(program), format!("{site}held"));
        closed_loop(&client, site, 20, 1).await.assert_no_failure();
        let probe = tokio::select! {
            answer = client.get_with(&held, &secrets) => panic!("{answer:?}"),
            probe = probes.recv() => probe.unwrap(),
        };
        assert!(
            probe.starts_with("OPTIONS /app/robots.txt ") && !probe.contains("secret"),
            "{probe}"
        );
    }
}

#[tokio::test]
async fn a_server_agent_answers_the_probe_of_every_release_itself() {
    let replica = Replica::start(Port::reserve(), Service::default(), "").await;
    for target in ["*", "/robots.txt"] {
        let mut wire = Wire::connect(replica.agent.address).await;
        wire.send(format!("OPTIONS {target} HTTP/1.1\r\nHost: a\r\nMax-Forwards: 0\r\n\r\n")).await;
        assert_eq!(raw::status(&wire.head().await), 200);
    }
    assert_eq!((replica.origin.requests(), replica.origin.probes()), (0, 0));
}
