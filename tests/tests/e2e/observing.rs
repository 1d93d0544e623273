//! What the programs tell an operator, and what they keep to themselves.

use fareway_rig::{
    Client, Origin, Port, Replica, Service, client_agent, command, fixed_pool, manager, mirrors,
    run, until,
};

#[tokio::test]
async fn status_sums_each_program_up_or_says_why_not() {
    let manager = manager("").await;
    let replica = Replica::join(Port::reserve(), Service::default(), &manager, "").await;
    let proxy = client_agent("").await;
    // The first request brings the list, and the second is routed by it.
    for _ in 0..2 {
        Client::of(&proxy).get(&replica.url()).await;
    }
    let status = async |name, arguments: String| {
        run(&mut command(name, &format!("status {arguments}"), proxy.home.path())).await
    };
    for (name, arguments, phrase) in [
        ("client-agent", format!("--listen {}", proxy.address), "s   1.00  best now"),
        ("server-agent", format!("--admin {}", replica.agent.admin), "1.00, set by the manager"),
        ("pricing-manager", format!("--listen {}", manager.address), "site.test: 1 replica, "),
    ] {
        let (code, output) = status(name, arguments).await;
        assert!(
            code == 0 && output.starts_with(name) && output.contains("is working."),
            "{output}"
        );
        assert!(output.contains(phrase) && output.contains(&replica.url()), "{output}");
    }
    let nobody = Port::reserve();
    let (code, output) = status("client-agent", format!("--listen {}", nobody.address)).await;
    assert!(code == 1 && output.contains(&nobody.address.to_string()), "{output}");
}

#[tokio::test]
async fn the_client_agents_page_says_how_to_use_it_and_then_what_happened() {
    let origin = Origin::start(Service::delayed(50)).await;
    let dead = Port::reserve();
    let proxy = mirrors([origin.url(), dead.url()], "").await;
    let client = Client::of(&proxy);
    let page = client.get("/").await.text();
    assert!(page.contains(&format!("http_proxy={}\n", proxy.url())), "{page}");
    assert!(page.contains(&format!("{}/site.test/", proxy.url())), "{page}");

    let aside = format!("{}/</code> was set aside, as it is unreachable", dead.url());
    until("the page tells of the dead mirror", async || {
        assert_eq!(client.get("/site.test/").await.status, 200);
        client.get("/").await.text().contains(&aside)
    })
    .await;
    let page = client.get("/").await.text();
    assert!(page.contains("1 of 2 set aside") && !page.contains("http_proxy"), "{page}");
    let scale = page.split_once("the measured mean</small></figcaption><small>").unwrap().1;
    let (longest, unit) = scale.split_once(' ').unwrap();
    assert!(unit.starts_with('s') || longest.parse::<f64>().unwrap() >= 50.0, "{scale}");
}

#[tokio::test]
async fn the_client_agent_counts_the_failovers_of_a_learned_site() {
    let mut pool = fixed_pool([0, 100].map(|delay| (Service::delayed(delay), ""))).await;
    let proxy = client_agent("").await;
    let client = Client::of(&proxy);
    let site = pool[0].url();
    client.get(&site).await;
    pool[0].agent.kill();
    until("the page tells of a failover", async || {
        assert_eq!(client.get(&site).await.status, 200);
        client.get("/").await.text().contains("The last failover was")
    })
    .await;
    assert!(proxy.status().await["sites"][0]["failovers"].as_u64() > Some(0));
}

#[tokio::test]
async fn the_manager_tells_of_two_agents_that_advertise_one_address() {
    let manager = manager("--interval 100ms").await;
    let join = || {
        Replica::join(Port::reserve(), Service::default(), &manager, "--advertise http://a.test")
    };
    let _twins = [join().await, join().await];
    until("its status warns of them", async || {
        let cause = &manager.status().await["warnings"][0]["cause"];
        cause.as_str().is_some_and(|cause| cause.contains("more than one agent"))
    })
    .await;
}

#[tokio::test]
async fn logs_and_metrics_hold_nothing_of_what_was_browsed() {
    let manager = manager("").await;
    let dead = Port::reserve();
    let mut replica = Replica::join(Port::reserve(), Service::default(), &manager, "").await;
    let mut proxy = client_agent("").await;
    let client = Client::of(&proxy);
    for base in [replica.url(), replica.url(), replica.origin.url(), dead.url()] {
        client.get(&format!("{base}/secret")).await;
    }
    replica.agent.stop().await;
    assert_eq!(client.get(&format!("{}/secret", replica.url())).await.status, 502);
    let metrics = client.get("/metrics").await.text();
    proxy.stop().await;
    assert!(metrics.contains("fareway_"));
    for browsed in ["secret".to_owned(), replica.url(), replica.origin.url(), dead.url()] {
        let browsed = browsed.trim_start_matches("http://");
        assert!(!proxy.log().contains(browsed), "{}", proxy.log());
        assert!(!metrics.contains(browsed), "{metrics}");
    }
    assert!(!replica.agent.log().contains("secret"));
}

#[tokio::test]
async fn the_load_metrics_header_gives_envoy_a_weight_of_capacity_over_price() {
    let arguments = "--load-metrics --discount 4 --capacity 200";
    let replica = Replica::start(Port::reserve(), Service::default(), arguments).await;
    let header = async || {
        Client::of(&replica.agent).get("/").await.header("endpoint-load-metrics").to_owned()
    };
    until("the header is sent", async || !header().await.is_empty()).await;
    let header = header().await;
    let pairs = header.strip_prefix("TEXT ").unwrap().split(", ");
    let values: std::collections::HashMap<_, _> = pairs.filter_map(|p| p.split_once('=')).collect();
    let value = |key| values[key].parse::<f64>().unwrap();
    assert!((value("rps_fractional") / value("application_utilization") - 50.0).abs() < 3.0);
}

#[tokio::test]
async fn the_reference_of_settings_is_what_the_programs_generate() {
    let home = tempfile::tempdir().unwrap();
    let reference = include_str!("../../../docs/settings.md");
    for name in ["client-agent", "server-agent", "pricing-manager"] {
        let (code, table) = run(&mut command(name, "generate reference", home.path())).await;
        assert!(code == 0 && table.contains("`--listen"), "{table}");
        assert!(reference.contains(&table), "paste `{name} generate reference` into settings.md");
    }
}

#[tokio::test]
async fn an_agent_that_its_manager_rejects_says_so() {
    let (_file, token) = fareway_rig::token_flag("token-file", "a-token-of-sufficient-length");
    let manager = manager(&token).await;
    let arguments = format!("--manager {}", manager.url());
    let replica = Replica::start(Port::reserve(), Service::default(), &arguments).await;
    replica.agent.logs("cannot join").await;
    let admin = Client::direct(replica.agent.admin);
    assert!(admin.get("/").await.text().contains("needs a token"));
    assert!(admin.get("/metrics").await.text().contains("fareway_manager_connected 0"));
    let arguments = format!("status --admin {}", replica.agent.admin);
    let (code, output) = run(&mut command("server-agent", &arguments, manager.home.path())).await;
    assert!(
        code == 0 && output.contains("1 warning") && output.contains("needs a token"),
        "{output}"
    );
}
