//! Measured capacities, shares that follow them, and orders to a running manager.

use fareway_rig::load::{Traffic, open_loop};
use fareway_rig::{
    Client, Origin, Port, Replica, Service, client_agent, command, manager, ms, run, token_flag,
    until,
};
use futures_util::future::join_all;
use serde_json::Value;

#[tokio::test]
async fn a_server_that_can_do_100_a_second_measures_about_that() {
    let origin = Origin::start(Service::limited(4, 100.0)).await;
    let home = tempfile::tempdir().unwrap();
    let measure = async |arguments: String| {
        run(&mut command("pricing-manager", &format!("measure {arguments}"), home.path())).await
    };
    let (code, output) = measure(format!("{}/page --time-limit 10s --json", origin.url())).await;
    let finding = &serde_json::from_str::<Value>(&output).expect(&output)[0];
    assert!(
        code == 0 && (85.0..=110.0).contains(&finding["capacity"].as_f64().unwrap()),
        "{output}"
    );
    assert!(
        finding["saturated"] == true
            && finding["drop_capacity"].as_f64() >= finding["capacity"].as_f64()
    );

    let (code, output) = measure(Port::reserve().url()).await;
    assert!(code == 1 && output.contains("cannot connect"), "{output}");
}

#[tokio::test]
async fn shares_follow_capacity() {
    let manager = manager("--balance capacity --interval 200ms").await;
    let join = async |(capacity, delay)| {
        Replica::join(
            Port::reserve(),
            Service::delayed(delay),
            &manager,
            &format!("--capacity {capacity}"),
        )
        .await
    };
    let pool = join_all([(120, 40), (200, 80), (340, 120)].map(join)).await;
    let proxy = client_agent("").await;
    let mut traffic = Traffic::start(&vec![Client::of(&proxy); 75], &pool[0].url(), ms(170));
    traffic.next(2000).await;
    // With prices that did nothing, the nearest would miss by 80 points, and with equal shares the
    // largest by 18. How near shares come is tested in virtual time.
    let tally = traffic.next(2500).await;
    let shares = pool.iter().map(|replica| tally.share(&replica.origin));
    let misses: Vec<f64> = shares.zip([6.0, 10.0, 17.0]).map(|(s, part)| s - part / 33.0).collect();
    assert!(misses.iter().all(|miss| miss.abs() < 0.12), "{misses:?}");
    let target = manager.replica(&pool[2].url()).await["target"].as_f64().unwrap();
    assert!((target - 17.0 / 33.0).abs() < 1e-6, "{target}");
}

#[tokio::test]
async fn an_agent_estimates_its_capacity_from_live_traffic() {
    let replica = Replica::start(Port::reserve(), Service::limited(4, 100.0), "").await;
    let client = Client::of(&replica.agent);
    open_loop(90.0, ms(4000), 1, |_| client.fetch("/")).await;
    let capacity = replica.agent.status().await["capacity"].as_f64().unwrap();
    assert!((80.0..=120.0).contains(&capacity), "{capacity}");
}

#[tokio::test]
async fn targets_and_drains_take_the_token_and_outlive_a_restart() {
    let (_file, token) = token_flag("token-file", "a-token-of-sufficient-length");
    let mut manager = manager(&format!("{token} --state-dir state")).await;
    let pool = join_all(
        (0..2).map(|_| Replica::join(Port::reserve(), Service::default(), &manager, &token)),
    )
    .await;
    let home = manager.home.clone();
    let url = manager.url();
    let [first, second] = [pool[0].url(), pool[1].url()];
    let order = async |words: String| {
        run(&mut command("pricing-manager", &format!("{words} --manager {url}"), home.path())).await
    };
    for (words, complaint) in [
        (format!("drain {first}"), "needs a token"),
        (format!("drain http://typo.test {token}"), "is not a replica"),
        (format!("drain {first} {second} {token}"), "no replica"),
    ] {
        let (code, output) = order(words).await;
        assert!(code == 1 && output.contains(complaint), "{output}");
    }
    assert_eq!(order(format!("set-target {first}=1 {second}=3 {token}")).await.0, 0);
    assert_eq!(order(format!("drain {first} {token}")).await.0, 0);
    pool[1].lists(1).await;
    manager.restart("").await;
    assert_eq!(manager.status().await["drained"][0], format!("{first}/"));
    assert_eq!(order(format!("undrain {first} {token}")).await.0, 0);
    until("it is back, with its target", async || manager.replica(&first).await["target"] == 0.25)
        .await;
}
