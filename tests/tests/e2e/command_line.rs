//! Flags, variables and files, and what is said about bad ones.

use std::fs;

use fareway_rig::{Client, Origin, Service, client_agent, command, manager, run, server_agent};
use tempfile::TempDir;

async fn check(program: &str, arguments: &str, file: impl AsRef<[u8]>) -> (i32, String) {
    let home = TempDir::new().unwrap();
    fs::write(home.path().join("c.toml"), file).unwrap();
    run(&mut command(program, &format!("check --config c.toml {arguments}"), home.path())).await
}

#[track_caller]
fn assert_says((code, output): (i32, String), expected_code: i32, phrases: &[&str]) {
    assert_eq!(code, expected_code, "{output}");
    phrases
        .iter()
        .for_each(|phrase| assert!(output.contains(phrase), "no {phrase:?} in:\n{output}"));
}

#[tokio::test]
async fn flags_beat_variables_which_beat_the_users_file() {
    let home = TempDir::new().unwrap();
    let directory =
        if cfg!(target_os = "macos") { "Library/Application Support" } else { ".config" };
    let directory = home.path().join(directory).join("fareway");
    fs::create_dir_all(&directory).unwrap();
    fs::write(directory.join("mirrors.txt"), "http://m.test/pub\n").unwrap();
    let file =
        "k = 1\nwindow = 1\nmin_probability = 0.1\n[site]\n\"a.test\" = [\"@mirrors.txt\"]\n";
    fs::write(directory.join("client-agent.toml"), file).unwrap();
    let mut command = command("client-agent", "-k 3 check", home.path());
    let output = run(command.env("FAREWAY_K", "2").env("FAREWAY_WINDOW", "2")).await;
    let phrases = [
        "k = 3  (command line)",
        "window = 2  (variable FAREWAY_WINDOW)",
        "toml, line 3)",
        "  http://m.test/pub/",
    ];
    assert_says(output, 0, &phrases);
}

#[tokio::test]
async fn every_bad_setting_is_named_with_its_place_and_range() {
    let output = check(
        "client-agent",
        "-k -1 --estimator predictiv",
        "\nmin-probability = 2\nlisen = 'x'\n",
    )
    .await;
    let phrases = [
        "-k = \"-1\" (command line): must be a number from 0 to",
        "did you mean \"predictive\"?",
        "min-probability = \"2\" (c.toml, line 2): must be a number from 0 to 1",
        "lisen (c.toml, line 3): unknown setting; did you mean \"listen\"?",
    ];
    assert_says(output, 2, &phrases);
    assert_says(
        check("pricing-manager", "--interval 5", "").await,
        2,
        &["--interval", "with its unit"],
    );
    assert_says(
        check("pricing-manager", "", "a = 1\nb = [").await,
        2,
        &["c.toml, line 2: not valid TOML"],
    );
    assert_says(check("server-agent", "", "").await, 2, &["--backend: is required"]);
    assert_says(check("server-agent", "--bakend x", "").await, 2, &["--backend"]);
}

#[tokio::test]
async fn a_file_saved_by_windows_reads_the_same() {
    let utf16: Vec<u8> =
        "\u{FEFF}theta = 0.25\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_says(check("pricing-manager", "", utf16).await, 0, &["theta = 0.25"]);
    assert_says(
        check("pricing-manager", "", b"\n# caf\xE9").await,
        2,
        &["line 2 is not valid UTF-8"],
    );
}

#[tokio::test]
async fn nothing_unguarded_is_allowed_beyond_loopback() {
    assert_says(check("client-agent", "--listen 0.0.0.0:1", "").await, 2, &["open proxy"]);
    assert_says(
        check("pricing-manager", "--listen 0.0.0.0:1", "").await,
        2,
        &["--token-file is required"],
    );
    let arguments = "--backend http://b.test --advertise http://a.test --manager http://m.test";
    assert_says(check("server-agent", arguments, "").await, 2, &["--token-file is required"]);
}

#[tokio::test]
async fn a_password_is_never_printed() {
    for (url, expected) in [("http://ann:hunter2@p.test:3128", 0), ("ftp://ann:hunter2@p.test", 2)]
    {
        let (code, output) = check("client-agent", &format!("--parent-proxy {url}"), "").await;
        assert!(
            code == expected && output.contains("***@p.test") && !output.contains("hunter2"),
            "{output}"
        );
    }
}

#[tokio::test]
async fn each_program_reports_its_state_and_stops_cleanly() {
    let origin = Origin::start(Service::default()).await;
    let backend = format!("--backend {}", origin.url());
    for (name, mut program) in [
        ("client-agent", client_agent("").await),
        ("server-agent", server_agent(&backend).await),
        ("pricing-manager", manager("").await),
    ] {
        assert_eq!(Client::direct(program.admin).get("/healthz").await.status, 200);
        assert_eq!(program.status().await["program"], name);
        let flags = if name == "server-agent" { &backend } else { "" };
        let taken = format!("--listen {} {flags}", program.address);
        assert_says(
            run(&mut command(name, &taken, program.home.path())).await,
            1,
            &["cannot listen on", "--listen"],
        );
        assert_says(
            run(&mut command(name, "--help", program.home.path())).await,
            0,
            &["Examples:", "FAREWAY_LISTEN"],
        );
        assert!(program.stop().await.success());
    }
}

#[tokio::test]
async fn a_name_that_leads_to_rescuers_cannot_be_the_replicas_own() {
    let flags = "--site a.test --advertise http://a.test --dns-zone test --dns-round-robin";
    assert_says(check("server-agent", flags, "").await, 2, &["--advertise must be another name"]);
}
