//! The probe, as real web servers and applications take it.

use std::fs;
use std::path::Path;
use std::process::Command;

use fareway_rig::load::closed_loop;
use fareway_rig::{Client, Nginx, Port, Process, mirrors, until};
use rustix::process::{Pid, Signal, kill_process};

use crate::succeed;

const APACHE: &str = r#"
LoadModule mpm_event_module /usr/lib/apache2/modules/mod_mpm_event.so
LoadModule authz_core_module /usr/lib/apache2/modules/mod_authz_core.so
ServerName apache.test
Listen 127.0.0.1:PORT
PidFile pid
ErrorLog /dev/stderr
CustomLog /dev/stderr "%r"
DocumentRoot ."#;

const WSGI: &str = "
def app(environ, start):
    print(environ['REQUEST_METHOD'], environ['RAW_URI'], flush=True)
    start('200 OK', [])
    return [b'ok']";

const ASGI: &str = "
async def app(scope, receive, send):
    await send({'type': 'http.response.start', 'status': 200})
    await send({'type': 'http.response.body', 'body': b'ok'})";

/// The target `*` makes this throw, which ends the process.
const NODE: &str = "
require('http').createServer((request, response) => {
  console.error(request.method, new URL('http://' + request.headers.host + request.url).pathname);
  response.end('ok');
}).listen(PORT, '127.0.0.1');";

const GO: &str = r#"
package main
import ("log"; "net/http")
func main() {
    answer := func(_ http.ResponseWriter, r *http.Request) { log.Println(r.Method, r.URL) }
    log.Fatal(http.ListenAndServe("127.0.0.1:PORT", http.HandlerFunc(answer)))
}"#;

fn signal_with_workers(server: &Process, signal: Signal) {
    let workers = fs::read_to_string(format!("/proc/{0}/task/{0}/children", server.id())).unwrap();
    for worker in workers.split_whitespace() {
        kill_process(Pid::from_raw(worker.parse().unwrap()).unwrap(), signal).unwrap();
    }
    server.signal(signal);
}

/// Freezes a server until it has been probed, and sees that it takes the probe and carries on.
async fn takes_the_probe(server: &mut Process, port: &Port, log: impl Fn(&Process) -> String) {
    let other = Nginx::start("return 200 other;").await;
    port.is_open().await;
    let proxy = mirrors([port.url(), other.url()], "").await;
    let (client, page) = (Client::of(&proxy), format!("{}/page", port.url()));
    closed_loop(&client, &page, 20, 1).await.assert_no_failure();

    signal_with_workers(server, Signal::STOP);
    assert_eq!(client.get(&page).await.text(), "other");
    signal_with_workers(server, Signal::CONT);
    until("it has seen the probe", async || log(server).contains("OPTIONS /robots.txt")).await;
    until("it serves again", async || {
        let answer = client.get(&page).await;
        answer.status == 200 && answer.text() != "other"
    })
    .await;
    assert!(!server.has_exited() && !log(server).contains("OPTIONS *"), "{}", log(server));
}

/// Writes `source` to the file `name`, and runs the `commands`. The last is the server.
async fn try_server(name: &str, source: &str, commands: &[&str]) {
    let (home, port) = (tempfile::tempdir().unwrap(), Port::reserve());
    let with_port = |text: &str| text.replace("PORT", &port.address.port().to_string());
    fs::write(home.path().join(name), with_port(source)).unwrap();
    fs::write(home.path().join("page"), "ok").unwrap();
    let (server, before) = commands.split_last().unwrap();
    for command in before {
        succeed(home.path(), command).await;
    }
    takes_the_probe(&mut spawn(home.path(), &with_port(server)), &port, Process::log).await;
}

fn spawn(home: &Path, line: &str) -> Process {
    Process::spawn(Command::new("sh").args(["-c", &format!("exec {line} >&2")]).current_dir(home))
}

#[tokio::test]
async fn nginx() {
    let mut nginx = Nginx::start("access_log seen;").await;
    nginx.put("page", "ok");
    let seen = nginx.root().with_file_name("seen");
    let log = |_: &Process| fs::read_to_string(&seen).unwrap();
    takes_the_probe(&mut nginx.process, &nginx.port, log).await;
}

#[tokio::test]
async fn apache() {
    try_server("conf", APACHE, &["chmod 755 .", "apache2 -X -d $PWD -f conf"]).await;
}

#[tokio::test]
async fn gunicorn() {
    try_server("a.py", WSGI, &["gunicorn -b 127.0.0.1:PORT a:app"]).await;
}

#[tokio::test]
async fn uvicorn() {
    try_server("a.py", ASGI, &["uvicorn --port PORT --lifespan off a:app"]).await;
}

#[tokio::test]
async fn node() {
    try_server("a.js", NODE, &["node a.js"]).await;
}

#[tokio::test]
async fn go() {
    try_server("a.go", GO, &["go build a.go", "./a"]).await;
}
