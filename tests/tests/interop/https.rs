//! Chromium and Firefox, set up by the manual's policies, at an HTTPS site that runs WordPress.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use fareway_rig::browsed::{BrowsedSite, Browser, Fault, OWN_HOST, SITE, address};
use fareway_rig::until;
use serde_json::Value;
use tempfile::TempDir;

use crate::printed;

const MANUAL: &str = include_str!("../../../docs/https.md");

async fn a_tab_outlives_each_fault(
    open: fn(&str, Value, &Path, SocketAddr) -> Browser,
    mark: &str,
    path: &str,
) {
    assert!(MANUAL.contains(path), "the manual says where the policy goes");
    let policy = serde_json::from_str(&printed(MANUAL, mark)).unwrap();
    let mut site = BrowsedSite::start().await;
    let proxy = site.proxy(Arc::new(TempDir::new().unwrap()), "--tls-site *.corp.test").await;
    let browser = open(&format!("https://{SITE}/?tab"), policy, &site.root, address(OWN_HOST, 0));
    assert!(browser.load_more(2).await.host.is_some());
    until("the site is discovered", async || proxy.replicas().await.len() == 3).await;

    for fault in [Fault::Drained, Fault::WebServerKilled, Fault::Frozen, Fault::PacketsDropped] {
        let host = browser.load_more(3).await.host.expect("the tab is well");
        let before = browser.pages().len();
        site.cause(fault, host).await;
        let has_left = async || browser.pages().pop().unwrap().host.is_some_and(|now| now != host);
        until(&format!("the tab has left host {host} after {fault:?}"), has_left).await;
        let pages = browser.pages().split_off(before);
        assert!(
            fault != Fault::Drained || pages.iter().all(|page| page.host.is_some()),
            "{pages:?}"
        );
        site.repair(fault, host).await;
    }
}

#[tokio::test]
async fn chromium() {
    a_tab_outlives_each_fault(Browser::chromium, "ProxySettings", Browser::CHROMIUM_POLICY).await;
}

#[tokio::test]
async fn firefox() {
    a_tab_outlives_each_fault(Browser::firefox, "AutoConfigURL", Browser::FIREFOX_POLICY).await;
}
