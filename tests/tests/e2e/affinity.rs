//! `+affinity`: requests with the same key prefer the same replica, whichever agent sends them.

use std::collections::HashSet;

use fareway_rig::{Answer, Client, Origin, Service, Sidecar, page, until};
use futures_util::future::join_all;
use serde_json::json;

const KEYS: usize = 24;

/// The `turn`th request for a key, of which everything but the key differs from turn to turn.
async fn ask(client: &Client, affinity: &str, key: usize, turn: usize) -> Answer {
    match affinity {
        "path" => client.get_with(&format!("/{key}"), &[("x-user", &turn.to_string())]).await,
        "header:X-User" => {
            client.get_with(&format!("/{turn}"), &[("x-user", &key.to_string())]).await
        }
        _ => {
            let message = |role, content: String| json!({"role": role, "content": content});
            let mut messages =
                vec![message("system", "Be kind. ".repeat(900)), message("user", key.to_string())];
            // The later turns are longer than what is read ahead.
            messages.extend((0..turn).map(|_| message("assistant", "word ".repeat(60_000))));
            let body = json!({"messages": messages}).to_string();
            let answer = client.send("POST", "/v1/chat/completions", &[], body.clone()).await;
            assert_eq!(answer.text(), body.len().to_string());
            answer
        }
    }
}

#[tokio::test]
async fn agents_agree_on_each_keys_replica_and_only_a_dead_ones_keys_move() {
    for affinity in ["path", "header:X-User", "prompt"] {
        let service =
            Service::delayed(30).answering(|request| page(200, request.body().len().to_string()));
        let mut origins = join_all((0..3).map(|_| Origin::start(service.clone()))).await;
        let mut items = Vec::from_iter(origins.iter().map(Origin::url));
        items.push(format!("+affinity={affinity}"));
        let one = Sidecar::start(items.clone(), "").await;
        let other = Sidecar::start(items.into_iter().rev(), "").await;
        let places = async |sidecar: &Sidecar, turn| {
            let mut places = Vec::new();
            for key in 0..KEYS {
                places.push(
                    ask(&sidecar.client(), affinity, key, turn).await.header("x-origin").to_owned(),
                );
            }
            places
        };
        // On a busy machine a replica may seem slow for a moment, and then load rightly wins.
        let mut homes = Vec::new();
        until("they agree", async || {
            homes = places(&one, 0).await;
            homes == places(&other, 1).await
        })
        .await;
        assert!(HashSet::<&String>::from_iter(&homes).len() > 1, "{homes:?}");
        let dead =
            origins.iter_mut().find(|origin| origin.address().to_string() == homes[0]).unwrap();
        dead.stop().await;
        until("the other keys stay", async || {
            let now = places(&one, 0).await;
            assert!(now.iter().all(|place| !place.is_empty()), "a request has failed");
            homes.iter().zip(now).all(|(home, now)| *home == homes[0] || *home == now)
        })
        .await;
    }
}
