//! A download that passes between two kinds of web server, whose `ETag`s never agree.

use std::fs;
use std::process::Command;

use fareway_rig::files::{days_old, noise};
use fareway_rig::{Client, Nginx, Port, Process, mirrors, until};

#[tokio::test]
async fn apache_carries_on_where_nginx_dies() {
    // Too small to be split, and slow enough to be caught part way.
    let content = noise(1, 1_500_000);
    let mut nginx = Nginx::start("limit_rate 550k;").await;
    nginx.put("a.deb", &content);
    fs::File::open(nginx.root().join("a.deb")).unwrap().set_modified(days_old(1)).unwrap();
    let port = Port::reserve();
    let configuration = format!(
        "LoadModule mpm_event_module /usr/lib/apache2/modules/mod_mpm_event.so
         LoadModule authz_core_module /usr/lib/apache2/modules/mod_authz_core.so
         ServerName apache.test\nListen {}\nPidFile apache.pid\nErrorLog apache.log\nDocumentRoot .\n",
        port.address
    );
    nginx.put("apache.conf", configuration);
    let _apache = Process::spawn(
        Command::new("apache2").args(["-X", "-f", "apache.conf", "-d"]).arg(nginx.root()),
    );
    port.is_open().await;
    let tag = async |address| {
        Client::direct(address).send("HEAD", "/a.deb", &[], "").await.header("etag").to_owned()
    };
    assert_ne!(tag(nginx.port.address).await, tag(port.address).await);

    let proxy = mirrors([nginx.url(), port.url()], "").await;
    let download = tokio::spawn(Client::of(&proxy).fetch(&format!("{}/a.deb", nginx.url())));
    until("the body has begun", async || {
        proxy.status().await["bytes_sent"].as_u64() > Some(400_000)
    })
    .await;
    nginx.process.kill();
    let answer = download.await.unwrap();
    assert!(
        answer.body == content && answer.header("server").starts_with("nginx"),
        "{}",
        answer.status
    );
    assert_eq!(proxy.status().await["sites"][0]["failovers"], 1);
}
