//! Conversations with three llama.cpp servers: how many tokens of their prompts have to be computed.

use std::process::Command;
use std::time::Instant;

use fareway_rig::{Client, Port, Process, Sidecar, until};
use fareway_simulator::arguments::text_option;
use futures_util::{StreamExt, future::join_all, stream};
use serde_json::{Value, json};

use crate::affinity::hashing_haproxy;
use crate::report::{in_turns, table};

const CONVERSATIONS: u64 = 9;
const AT_ONCE: usize = 3;
const TURNS: u64 = 4;

/// Returns the tokens that its servers have computed.
async fn converse(client: &Client, session: u64, has_header: bool) -> u64 {
    let system = "You answer questions about a shop's stock, briefly and politely. ".repeat(4);
    let mut messages = vec![json!({"role": "system", "content": system})];
    let (id, mut computed) = (format!("session-{session}"), 0);
    for turn in 0..TURNS {
        let facts = (0..4).map(|n| format!("Shelf {session} has {} boxes of item {n}. ", turn + n));
        messages.push(json!({"role": "user", "content": facts.collect::<String>() + "How many?"}));
        let body = json!({"messages": messages, "max_tokens": 6, "temperature": 0}).to_string();
        let headers = Vec::from_iter(has_header.then_some(("x-session", &*id)));
        let answer = client.send("POST", "/v1/chat/completions", &headers, body).await;
        let answer: Value = serde_json::from_slice(&answer.body).expect("the answer is JSON");
        computed += answer["timings"]["prompt_n"].as_u64().expect("it counts its tokens");
        messages.push(answer["choices"][0]["message"].clone());
    }
    computed
}

/// `options` are Fareway's, or `None` for HAProxy, which alone is told each session.
async fn measure(model: &str, options: Option<&str>, round: u64) -> [f64; 2] {
    let ports = [(); 3].map(|()| Port::reserve());
    let _servers = ports.each_ref().map(|port| {
        let flags = format!("--threads 1 --ctx-size 4096 --port {}", port.address.port());
        Process::spawn(Command::new("llama-server").args(["--model", model]).args(flags.split(' ')))
    });
    let is_up = async |port: &Port| Client::direct(port.address).get("/health").await.status == 200;
    join_all(ports.iter().map(|port| until("the model is loaded", async || is_up(port).await)))
        .await;
    let haproxy =
        hashing_haproxy("hdr(x-session)", 1, &ports.each_ref().map(|port| port.address)).await;
    let sidecar =
        Sidecar::start(ports.iter().map(Port::url).chain(options.map(String::from)), "").await;
    let client =
        if options.is_some() { sidecar.client() } else { Client::direct(haproxy.ports[0].address) };
    let start = Instant::now();
    let sessions = stream::iter(round * CONVERSATIONS..(round + 1) * CONVERSATIONS);
    let all = sessions.map(|n| converse(&client, n, options.is_none())).buffer_unordered(AT_ONCE);
    [all.collect::<Vec<_>>().await.iter().sum::<u64>() as f64, start.elapsed().as_secs_f64()]
}

pub(crate) async fn run() {
    let Some(model) = text_option("model") else {
        return println!(
            "\nThe part \"prompts\" needs --model=FILE.gguf, and llama-server on the path."
        );
    };
    let contenders =
        [("HAProxy", None), ("Fareway", Some("")), ("with affinity", Some("+affinity=prompt"))];
    let results =
        in_turns(contenders.len(), async |n, round| measure(&model, contenders[n].1, round).await)
            .await;
    table("Prompt tokens computed", "through | tokens | to HAProxy's | seconds");
    for ((name, _), [tokens, seconds]) in contenders.iter().zip(&results) {
        println!("| {name} | {tokens} | {:.2} | {seconds:.0} |", tokens / results[0][0]);
    }
}
