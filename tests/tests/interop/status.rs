//! Status pages in Chromium, and metrics under Prometheus' own checker.

use std::path::Path;
use std::process::Command;

use fareway_rig::load::Traffic;
use fareway_rig::versions::{manifest, serve_versions, versions_at};
use fareway_rig::{
    Client, Origin, Port, Program, Replica, Service, client_agent, manager, ms, run, server_agent,
    until,
};

use crate::browser::render;

/// The page as Chromium has it. With `SCREENSHOTS` naming a directory, pictures of it go there.
async fn page(program: &Program, name: &str) -> String {
    let url = format!("http://{}/?paused", program.admin);
    if let Some(directory) = std::env::var_os("SCREENSHOTS") {
        for (look, flags) in [
            ("light", "--window-size=1100,1100"),
            ("dark", "--window-size=500,1600 --force-dark-mode"),
        ] {
            let file = Path::new(&directory).join(format!("{name}-{look}.png"));
            render(&url, &format!("{flags} --screenshot={}", file.display())).await;
        }
    }
    let dom = render(&url, "").await;
    let page = &dom[dom.find("<html").expect(&dom)..dom.rfind("</html>").unwrap()];
    assert!(!page.contains("<script") && !page.contains("<img") && !page.contains("NaN"), "{page}");
    page.to_owned()
}

async fn check_metrics(program: &Program) {
    let metrics = Client::direct(program.admin).get("/metrics").await.text();
    let mut samples = metrics.lines().filter(|line| !line.starts_with('#')).peekable();
    assert!(samples.peek().is_some() && samples.all(|line| line.starts_with("fareway_")));
    std::fs::write(program.home.path().join("metrics"), &metrics).unwrap();
    let mut promtool = Command::new("sh");
    promtool.args(["-c", "promtool check metrics < metrics"]).current_dir(program.home.path());
    assert_eq!(run(&mut promtool).await, (0, String::new()), "{metrics}");
}

#[tokio::test]
async fn pages_with_no_data_say_how_to_get_some() {
    let origin = Origin::start(Service::default()).await;
    for (program, name, hint) in [
        (client_agent("").await, "empty-client", "--site"),
        (server_agent(&format!("--backend {}", origin.url())).await, "empty-server", "--manifest"),
        (manager("").await, "empty-manager", "--manager"),
    ] {
        assert!(page(&program, name).await.contains(hint), "{name}");
        check_metrics(&program).await;
    }
}

#[tokio::test]
async fn pages_and_metrics_show_a_busy_site_and_names_stay_text() {
    let ports = [(); 3].map(|()| Port::reserve());
    let target = |(port, weight): (&Port, u32)| format!("--target {}={weight} ", port.url());
    let targets: String = ports.iter().zip([5, 3, 2]).map(target).collect();
    let manager = manager(&format!("--interval 500ms {targets}")).await;
    let files = Origin::start(Service::default().answering(serve_versions)).await;
    let mappings = ["/", "/&lt;img src=x&gt;"].map(|path| (path, versions_at(&files.url())));
    let manifest = manifest(&mappings);
    let mut arguments = format!(
        "--manifest {} --bandwidth-cap 2MB/s --plain-clients forward --community {}",
        manifest.path().display(),
        manager.url()
    );
    let mut pool = Vec::new();
    for (port, delay) in ports.into_iter().zip([5, 20, 40]) {
        let arguments = std::mem::take(&mut arguments);
        pool.push(Replica::join(port, Service::delayed(delay), &manager, &arguments).await);
    }
    let proxy = client_agent("").await;
    let mut traffic = Traffic::start(&vec![Client::of(&proxy); 10], &pool[0].url(), ms(50));
    traffic.next(2500).await;

    let server = page(&pool[0].agent, "server").await;
    assert!(server.contains("&lt;img src=x&gt;") && server.contains(&pool[1].url()), "{server}");
    let prices = page(&manager, "manager").await;
    assert!(prices.contains("<svg") && prices.contains(&pool[2].url()), "{prices}");
    let lost = pool[2].url();
    pool[2].agent.kill();
    until("it is missed", async || {
        proxy.replica(&lost).await["ejected"] != serde_json::Value::Null
    })
    .await;
    let shown = async || Client::of(&proxy).get("/").await.text().contains("was set aside");
    until("the page tells of it", shown).await;
    let client = page(&proxy, "client").await;
    assert!(client.contains(&pool[1].url()) && client.contains("<polyline"), "{client}");
    for program in [&proxy, &pool[0].agent, &manager] {
        check_metrics(program).await;
    }
    traffic.stop().await;
}
