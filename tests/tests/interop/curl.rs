//! The main job: curl, through the client agent, to nginx behind server agents under a manager.

use std::collections::HashSet;

use fareway_rig::{Nginx, client_agent, manager, server_agent, until};

use crate::succeed;

#[tokio::test]
async fn curl_is_spread_over_three_nginx_and_survives_the_loss_of_the_first() {
    let manager = manager("").await;
    let mut servers = Vec::new();
    let mut agents = Vec::new();
    for name in ["a", "b", "c"] {
        let nginx = Nginx::start("").await;
        nginx.put("dir/index.html", format!("{name}\n"));
        agents.push(
            server_agent(&format!(
                "--backend {} --site site.test --manager {}",
                nginx.url(),
                manager.url()
            ))
            .await,
        );
        servers.push(nginx);
    }
    until("all are listed", async || agents[0].status().await["list"]["replicas"][2].is_object())
        .await;
    let proxy = client_agent("-k 0").await;
    let site = agents[0].url();
    let curl = async |arguments: &str| {
        succeed(proxy.home.path(), &format!("curl -sS --fail --proxy {} {arguments}", proxy.url()))
            .await
    };
    let answerers = async || {
        let output = curl(&format!("{site}/dir/?[1-60]")).await;
        output.lines().map(str::to_owned).collect::<HashSet<_>>()
    };
    assert_eq!(answerers().await.len(), 3);

    // nginx redirects to its own port, which must not reach the client.
    let redirects = curl(&format!("-o /dev/null -w %{{redirect_url}}\\n {site}/dir?[1-9]")).await;
    assert!(redirects.lines().all(|url| url.starts_with(&format!("{site}/dir/?"))), "{redirects}");

    agents[0].kill();
    assert_eq!(answerers().await, HashSet::from(["b".into(), "c".into()]));
    assert!(["b\n", "c\n"].contains(&&*curl(&format!("--proxytunnel {site}/dir/")).await));
}
