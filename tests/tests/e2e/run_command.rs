//! `client-agent run`.

use std::process::Command;

use fareway_rig::raw::{Scripted, Wire};
use fareway_rig::{Client, Origin, Port, Process, Service, command, run, until};
use rustix::process::Signal;
use tempfile::TempDir;

use crate::fidelity::always;

fn shell(home: &TempDir, flags: &str, script: &str) -> Command {
    let mut command = command("client-agent", &format!("run {flags} -- /bin/sh -c"), home.path());
    command.arg(script);
    command
}

#[tokio::test]
async fn the_commands_status_is_the_agents() {
    let home = TempDir::new().unwrap();
    for (script, expected) in [("true", 0), ("exit 42", 42), ("kill -KILL $$", 137)] {
        let (code, output) = run(&mut shell(&home, "", script)).await;
        assert_eq!(code, expected);
        assert_eq!(
            output,
            "client-agent: 0 requests to mirrors, 0 failovers, 0 mirrors set aside\n"
        );
    }
    for (arguments, expected, text) in [
        ("run -- /no/such", 127, "cannot run /no/such"),
        ("run -- /", 126, "cannot run /"),
        ("run", 2, "COMMAND"),
    ] {
        let (code, output) = run(&mut command("client-agent", arguments, home.path())).await;
        assert!(code == expected && output.contains(text), "{code}: {output}");
    }
}

#[tokio::test]
async fn mirrors_that_were_of_no_use_are_explained() {
    let not_found = always("HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n");
    let empty = Scripted::start(not_found.clone()).await;
    let unnamed = Scripted::start(not_found).await;
    let home = TempDir::new().unwrap();
    let flags = format!("--site site.test={}", empty.url());
    // The command tells the agent's address, and waits until this test has used it.
    let script = "echo $http_proxy > url.new; mv url.new url; until [ -e done ]; do sleep 0.05; done; exit 1";
    let other = format!("{}/a", unnamed.url());
    for (asked, hint) in [
        (None, "no request came"),
        (Some(&*other), "none for a --site; does the command ask for http://site.test/?"),
        (Some("http://site.test/a"), "every answer was a 4xx"),
    ] {
        let [url, done] = ["url", "done"].map(|name| home.path().join(name));
        let mut command = shell(&home, &flags, script);
        let asking = async {
            until("the command has begun", async || url.exists()).await;
            let agent = std::fs::read_to_string(&url).unwrap();
            let agent = agent.trim().trim_start_matches("http://").parse().unwrap();
            if let Some(asked) = asked {
                assert_eq!(
                    Wire::status_of(agent, format!("GET {asked} HTTP/1.0\r\n\r\n")).await,
                    404
                );
            }
            std::fs::write(&done, "").unwrap();
        };
        let ((_, output), ()) = tokio::join!(run(&mut command), asking);
        assert!(output.contains(hint) && output.ends_with("set aside\n"), "{output}");
        [url, done].into_iter().for_each(|file| std::fs::remove_file(file).unwrap());
    }
}

#[tokio::test]
async fn the_command_has_a_proxy_and_the_signals_and_nothing_is_left() {
    let dead = Port::reserve();
    let good = Origin::start(Service::default()).await;
    let list = format!("{} priority:1\n{}", dead.url(), good.url());
    let lists =
        Origin::start(Service::default().answering(move |_| fareway_rig::page(200, list.clone())))
            .await;
    for (signal, name) in [(Signal::TERM, "TERM"), (Signal::INT, "INT"), (Signal::USR1, "USR1")] {
        let home = TempDir::new().unwrap();
        let script = format!(
            "trap 'exit 9' {name}; echo $http_proxy $https_proxy $FAREWAY_URL. >&2; while :; do sleep 0.02; done"
        );
        let mut process =
            Process::spawn(&mut shell(&home, &format!("--site a.test=@{}", lists.url()), &script));
        process.logs(".\n").await;
        let log = process.log();
        let urls: Vec<&str> = log.trim_end_matches(".\n").split(' ').collect();
        assert_eq!(urls, [urls[0]; 3]);
        let client = Client::direct(urls[0]["http://".len()..].parse().unwrap());
        assert_eq!(client.get("http://a.test/").await.status, 200);

        process.signal(signal);
        assert_eq!(process.exit().await.code(), Some(9));
        let summary = format!(
            "1 request to mirrors, 1 failover, 1 mirror set aside ({}/ is unreachable)",
            dead.url()
        );
        process.logs(&summary).await;
        assert_eq!(process.log().lines().count(), 2);
        assert_eq!(std::fs::read_dir(home.path()).unwrap().count(), 0);
    }
}

#[tokio::test]
async fn requests_to_the_addresses_of_a_name_are_counted_too() {
    let origin = Origin::start(Service::default()).await;
    let home = tempfile::tempdir().unwrap();
    let site = format!("--site a.test=dns:http://localhost:{}", origin.address().port());
    let script = "echo $http_proxy. >&2; while :; do sleep 0.02; done";
    let mut process = Process::spawn(&mut shell(&home, &site, script));
    process.logs(".\n").await;
    let address = process.log().trim_end_matches(".\n")["http://".len()..].parse().unwrap();
    assert_eq!(Client::direct(address).get("http://a.test/").await.status, 200);
    process.stop().await;
    let log = process.log();
    assert!(log.contains(" to mirrors") && !log.contains("0 requests"), "{log}");
}
