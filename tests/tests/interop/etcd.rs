//! Three managers over a real etcd of three members.

use std::time::{Duration, Instant};

use fareway_rig::load::Traffic;
use fareway_rig::{
    Client, Etcd, Port, Program, Replica, Service, client_agent, command, manager, ms, run, until,
};
use futures_util::future::join_all;
use rustix::process::Signal;

/// Waits until one of `managers` leads and hears its pool, and returns which.
async fn leader(managers: &[Program]) -> usize {
    let mut found = None;
    until("a manager leads", async || {
        let statuses = join_all(managers.iter().map(Program::status)).await;
        found = statuses.iter().position(|status| status["role"] == "leader");
        found.is_some()
    })
    .await;
    found.unwrap()
}

/// Follows what one agent is told, and fails on a jump in price or a step back in the list.
struct Watch<'a> {
    replica: &'a Replica,
    price: f64,
    date: u64,
}

impl Watch<'_> {
    async fn during(&mut self, traffic: &mut Traffic, requests: usize) {
        for _ in 0..requests / 50 {
            traffic.next(50).await;
            let status = self.replica.agent.status().await;
            let price = status["discount"].as_f64().unwrap();
            let date = status["list"]["date"].as_u64().unwrap();
            assert!((price / self.price).ln().abs() < 0.4, "{} to {price}", self.price);
            assert!(date >= self.date && status["list"]["replicas"].as_array().unwrap().len() == 2);
            self.price = price;
            self.date = date;
        }
    }
}

#[tokio::test]
async fn pricing_outlives_the_leader_a_member_and_the_quorum() {
    let mut etcd = Etcd::start().await;
    // With the usual tolerance, prices would stay so near 1 that a reset would not show.
    let flags = format!("{} --interval 300ms --tolerance 20ms", etcd.flags());
    let mut managers = join_all((0..3).map(|_| manager(&flags))).await;
    let first = leader(&managers).await;
    let others: String = managers[1..].iter().map(|m| format!("--manager {} ", m.url())).collect();
    let join = |ms| Replica::join(Port::reserve(), Service::delayed(ms), &managers[0], &others);
    // Long enough to stand clear of what a busy machine adds.
    let pool = join_all([30, 180].map(join)).await;
    pool[0].lists(2).await;
    let proxy = client_agent("").await;
    let mut traffic = Traffic::start(&vec![Client::of(&proxy); 66], &pool[0].url(), ms(220));

    // Orders go by way of a follower, and so exist only in the leader and in etcd.
    let order = async |manager: &Program, weights: [u32; 2]| {
        for (replica, weight) in pool.iter().zip(weights) {
            let line = format!("set-target {}={weight} --manager {}", replica.url(), manager.url());
            let (code, output) =
                run(&mut command("pricing-manager", &line, proxy.home.path())).await;
            assert_eq!(code, 0, "{output}");
        }
    };
    let reaches = async |traffic: &mut Traffic, share: f64| {
        let is_near =
            async || (traffic.next(400).await.share(&pool[0].origin) - share).abs() < 0.05;
        until(&format!("the share is {share}"), is_near).await;
    };
    order(&managers[(first + 1) % 3], [1, 1]).await;
    // Twice, since a first wide swing can average out at the target too.
    reaches(&mut traffic, 0.5).await;
    reaches(&mut traffic, 0.5).await;
    let price = async || pool[0].agent.status().await["discount"].as_f64().unwrap();
    until("a reset to 1 would show", async || price().await > 1.6).await;
    let mut watch = Watch { replica: &pool[0], price: price().await, date: 0 };

    drop(managers.remove(first));
    let death = Instant::now();
    let elected = async { (leader(&managers).await, death.elapsed()) };
    let ((second, gap), ()) = tokio::join!(elected, watch.during(&mut traffic, 1800));
    println!("a new leader after {gap:?}");
    // The lease sets this time, not the machine's speed.
    assert!(gap < Duration::from_secs(10));
    assert_eq!(managers[second].replica(&pool[0].url()).await["target"], 0.5);

    etcd.members[0].kill();
    watch.during(&mut traffic, 1500).await;
    order(&managers[leader(&managers).await], [3, 1]).await;
    reaches(&mut traffic, 0.75).await;
    watch.price = price().await;

    etcd.members[1].kill();
    let leaderless = join_all(managers.iter().map(|manager| {
        until("no manager leads", async || Client::of(manager).get("/healthz").await.status == 503)
    }));
    tokio::join!(leaderless, watch.during(&mut traffic, 1500));
    etcd.revive(1);
    let (third, ()) = tokio::join!(leader(&managers), watch.during(&mut traffic, 1500));
    assert_eq!(managers[third].replica(&pool[0].url()).await["target"], 0.75);
    traffic.stop().await.assert_no_failure();
}

#[tokio::test]
async fn an_order_while_etcd_is_away_is_refused_and_stays_undone() {
    let etcd = Etcd::start().await;
    let managers = [manager(&etcd.flags()).await];
    leader(&managers).await;
    let join = || Replica::join(Port::reserve(), Service::default(), &managers[0], "");
    let pool = [join().await, join().await];
    pool[0].lists(2).await;
    let order = async |verb| {
        let line = format!("{verb} {} --manager {}", pool[1].url(), managers[0].url());
        run(&mut command("pricing-manager", &line, managers[0].home.path())).await
    };
    let signal = |signal| etcd.members.iter().for_each(|member| member.signal(signal));
    signal(Signal::STOP);
    let (code, output) = order("drain").await;
    assert!(code == 1 && !output.contains("in force"), "{output}");
    signal(Signal::CONT);
    until("it is refused for another reason", async || {
        order("undrain").await.1.contains("is not drained")
    })
    .await;
    pool[0].lists(2).await;
}
