//! The token that guards control traffic.

use std::sync::Arc;

use fareway_rig::raw::{self, Scripted, Wire};
use fareway_rig::{Port, Replica, Service, manager};
use parking_lot::Mutex;
use tempfile::NamedTempFile;

const SECRET: &str = "correct-horse-battery-staple";

fn token_flag(secret: &str) -> (NamedTempFile, String) {
    fareway_rig::token_flag("token-file", secret)
}

#[tokio::test]
async fn an_agent_with_the_wrong_token_or_none_cannot_join() {
    let (_right, right) = token_flag(SECRET);
    let (_wrong, wrong) = token_flag("another-long-enough-token");
    let manager = manager(&right).await;
    for (flag, complaint) in [(&*wrong, "does not accept our token"), ("", "needs a token")] {
        let arguments = format!("--manager {} {flag}", manager.url());
        let stranger = Replica::start(Port::reserve(), Service::default(), &arguments).await;
        stranger.agent.logs(complaint).await;
    }
    assert_eq!(manager.status().await["sites"].as_array().unwrap().len(), 0);
}

#[tokio::test]
async fn the_token_is_never_sent_or_logged_and_a_recording_is_worthless() {
    let (_file, flag) = token_flag(SECRET);
    let mut manager = manager(&format!("{flag} --log-level debug")).await;
    let address = manager.address;
    let recorded = Arc::new(Mutex::new(Vec::new()));
    let tape = recorded.clone();
    let tap = Scripted::start(move |mut agent: Wire| {
        let tape = tape.clone();
        async move {
            let mut manager = Wire::connect(address).await;
            while let (head, body) = agent.message().await
                && !head.is_empty()
            {
                let request = head + &String::from_utf8(body).unwrap();
                manager.send(&request).await;
                let (head, body) = manager.message().await;
                tape.lock().push((request, raw::status(&head)));
                agent.send([head.into_bytes(), body].concat()).await;
            }
        }
    })
    .await;
    let arguments = format!("--manager {} {flag} --log-level debug", tap.url());
    let mut replica = Replica::start(Port::reserve(), Service::default(), &arguments).await;
    replica.lists(1).await;
    replica.agent.stop().await;

    let recorded = recorded.lock().clone();
    assert!(!format!("{recorded:?}{}{}", manager.log(), replica.agent.log()).contains(SECRET));
    let (joining, _) = recorded.iter().find(|(_, status)| *status == 200).unwrap();
    for (message, refusal) in
        [(joining.clone(), 401), (joining.replace("127.0.0.1", "127.0.0.2"), 403)]
    {
        for _ in 0..2 {
            let mut wire = Wire::connect(manager.address).await;
            wire.send(&message).await;
            assert_eq!(raw::status(&wire.head().await), refusal);
            assert_eq!(manager.replicas().await.len(), 0);
            manager.stop().await;
            manager.restart("").await;
        }
    }
}

#[tokio::test]
async fn an_agent_keeps_one_connection_to_its_manager() {
    let manager = manager("").await;
    let replica = Replica::join(Port::reserve(), Service::default(), &manager, "").await;
    let client = fareway_rig::Client::of(&manager);
    let mut status = serde_json::Value::Null;
    let mut polls = 0;
    fareway_rig::until("it has reported four times", async || {
        status = serde_json::from_slice(&client.get("/status.json").await.body).unwrap();
        polls += 1;
        status["responses"]["2xx"].as_u64().unwrap() >= polls + 3
    })
    .await;
    assert_eq!(status["connections"], 2, "the agent's and ours; {}", replica.agent.log());
}
