//! An origin notices at once that a rescuer has failed.

use fareway_rig::raw::{Wire, header};
use fareway_rig::{Client, Program, Replica, Service, manager, until};
use rustix::process::Signal;

use crate::rescue::{member, rescue_status};

/// A registry, a rescuer, and an origin that feels its pulse and redirects nearly every request.
async fn rescue() -> (Program, Replica, Replica) {
    let registry = manager("").await;
    // Its rates are a minute apart, so only the pulse can show its failure within a test.
    let flags = "--bandwidth-cap 80MB/s --rescue-interval 1m";
    let rescuer = member(&registry, Service::default(), flags).await;
    let flags = "--bandwidth-cap 1MB/s --capacity 0.01 --rescue-interval 200ms --log-level debug";
    let origin = member(&registry, Service::default(), flags).await;
    until("it redirects", async || redirects(&origin).await).await;
    origin.agent.logs("a rescuer's pulse has begun").await;
    (registry, rescuer, origin)
}

async fn redirects(origin: &Replica) -> bool {
    Client::of(&origin.agent).get("/").await.status == 307
}

async fn rescuer_count(origin: &Replica) -> usize {
    rescue_status(&origin.agent).await["rescuers"].as_array().unwrap().len()
}

#[tokio::test]
async fn a_killed_rescuer_is_given_up_without_waiting_for_its_silence() {
    let (_registry, mut rescuer, origin) = rescue().await;
    let stranger = [("fareway-rescue", "1")];
    let pulse = Client::of(&rescuer.agent).get_with("/.well-known/fareway/pulse", &stranger).await;
    assert_eq!(pulse.status, 410);
    rescuer.agent.kill();
    until("it is given up", async || rescuer_count(&origin).await == 0).await;
}

#[tokio::test]
async fn a_frozen_rescuer_is_sent_nobody_but_is_kept_for_when_it_thaws() {
    let (_registry, rescuer, origin) = rescue().await;
    rescuer.agent.signal(Signal::STOP);
    until("twenty in a row are served at home", async || {
        for _ in 0..20 {
            if redirects(&origin).await {
                return false;
            }
        }
        true
    })
    .await;
    assert_eq!(rescuer_count(&origin).await, 1);
    rescuer.agent.signal(Signal::CONT);
    until("it redirects again", async || redirects(&origin).await).await;
    assert_eq!(origin.agent.log().matches("the rescuers have changed").count(), 1);
}

#[tokio::test]
async fn a_redirect_is_no_longer_than_it_is_accounted() {
    let (_registry, _rescuer, origin) = rescue().await;
    until("it redirects", async || {
        let mut wire = Wire::connect(origin.agent.address).await;
        wire.send(format!("GET / HTTP/1.1\r\nHost: {}\r\n\r\n", origin.agent.address)).await;
        let head = wire.head().await;
        let Some(location) = header(&head, "location") else { return false };
        assert!(
            head.starts_with("HTTP/1.1 307 \r\n") && head.len() - location.len() <= 85,
            "{head}"
        );
        true
    })
    .await;
}
