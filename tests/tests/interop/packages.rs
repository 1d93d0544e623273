//! apt, pip and git, each through both agents to nginx.

use std::fs;
use std::path::Path;
use std::process::Command;

use fareway_rig::{Port, Process, mirrors, until};
use tempfile::TempDir;

use crate::{Server, succeed};

/// Publishes an archive whose one package has this version.
async fn publish(root: &Path, version: u32) {
    let control = format!(
        "Package: hello\nVersion: {version}\nArchitecture: all\nMaintainer: none\nDescription: test\n"
    );
    for directory in ["source/DEBIAN", "pool", "dists/stable/main/binary-all"] {
        fs::create_dir_all(root.join(directory)).unwrap();
    }
    fs::write(root.join("source/DEBIAN/control"), control).unwrap();
    succeed(root, &format!("dpkg-deb --nocheck --build source pool/hello_{version}+b1~rc_all.deb"))
        .await;
    let packages = succeed(root, "apt-ftparchive -qq packages pool").await;
    fs::write(root.join("dists/stable/main/binary-all/Packages"), packages).unwrap();
    let options = ["Suite=stable", "Components=main", "Architectures=all"]
        .map(|o| format!("-o APT::FTPArchive::Release::{o} "));
    let release =
        succeed(root, &format!("apt-ftparchive -qq {} release dists/stable", options.concat()))
            .await;
    fs::write(root.join("dists/stable/Release"), release).unwrap();
}

#[tokio::test]
async fn apt_updates_and_downloads_from_mirrors_that_are_one_publication_apart() {
    let old = Server::start("", "").await;
    let new = Server::start("", "").await;
    let gone = Port::reserve();
    publish(&old.nginx.root(), 1).await;
    publish(&new.nginx.root().join("pub/debian"), 2).await;
    for _ in 0..6 {
        let list = [old.agent.url(), format!("{}/pub/debian", new.agent.url()), gone.url()];
        let proxy = mirrors(list, "-k 0").await;
        let home = proxy.home.path();
        for directory in ["state/lists/partial", "cache", "etc/preferences.d"] {
            fs::create_dir_all(home.join(directory)).unwrap();
        }
        fs::write(
            home.join("etc/sources.list"),
            "deb [trusted=yes arch=all] http://site.test/ stable main\n",
        )
        .unwrap();
        // Named by the variable, it is read before any of this machine's own configuration.
        let configuration = format!(
            "Dir::Etc \"{0}/etc\"; Dir::State \"{0}/state\"; Dir::Cache \"{0}/cache\"; Dir::State::status \"/dev/null\";
             APT::Sandbox::User \"\"; Acquire::Retries \"0\"; Acquire::http::Proxy \"{1}\";",
            home.display(),
            proxy.url()
        );
        fs::write(home.join("apt.conf"), configuration).unwrap();
        succeed(home, "env APT_CONFIG=apt.conf apt-get update --error-on=any").await;
        // apt checks the package against the index.
        assert!(
            succeed(home, "env APT_CONFIG=apt.conf apt-get download hello")
                .await
                .contains("Get:1 http://site.test")
        );
    }
}

#[tokio::test]
async fn pip_installs_from_an_index_with_a_dead_mirror() {
    let server = Server::start("autoindex on;", "").await;
    let gone = Port::reserve();
    let source = server.nginx.root().join("simple/hello");
    server.nginx.put("simple/hello/hello.py", "");
    server.nginx.put(
        "simple/hello/hello-1.dist-info/METADATA",
        "Metadata-Version: 2.1\nName: hello\nVersion: 1\n",
    );
    server.nginx.put(
        "simple/hello/hello-1.dist-info/WHEEL",
        "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
    );
    server.nginx.put("simple/hello/hello-1.dist-info/RECORD", "");
    succeed(
        &source,
        "/usr/bin/python3 -m zipfile -c hello-1-py3-none-any.whl hello.py hello-1.dist-info",
    )
    .await;

    let proxy = mirrors([gone.url(), server.agent.url()], "").await;
    let options = "--disable-pip-version-check --retries 0 --index-url http://site.test/simple --trusted-host site.test";
    let pip = "env PIP_CONFIG_FILE=/dev/null /usr/bin/python3 -m pip install --target installed";
    succeed(proxy.home.path(), &format!("{pip} {options} --proxy {} hello", proxy.url())).await;
    assert!(proxy.home.path().join("installed/hello.py").exists());
}

#[tokio::test]
async fn git_pushes_and_clones_over_smart_http() {
    let work = TempDir::new().unwrap();
    let git = async |arguments: &str| {
        succeed(
            work.path(),
            &format!("git -c user.name=test -c user.email=test@site.test {arguments}"),
        )
        .await
    };
    git("init --bare --initial-branch main served.git").await;
    let socket = work.path().join("cgi.socket");
    let backend = git("--exec-path").await;
    let _cgi = Process::spawn(Command::new("fcgiwrap").arg(format!("-sunix:{}", socket.display())));
    until("fcgiwrap listens", async || socket.exists()).await;
    let directives = format!(
        "client_max_body_size 0;
         location / {{ include /etc/nginx/fastcgi_params; fastcgi_pass unix:{}; fastcgi_param PATH_INFO $uri;
           fastcgi_param SCRIPT_FILENAME {}/git-http-backend; fastcgi_param GIT_PROJECT_ROOT {}; fastcgi_param GIT_HTTP_EXPORT_ALL 1; }}",
        socket.display(),
        backend.trim(),
        work.path().display()
    );
    git("-C served.git config http.receivepack true").await;
    let server = Server::start(&directives, "").await;
    let proxy = mirrors([server.agent.url()], "").await;

    // Large and incompressible, so that git sends it in chunks.
    let mut rng: rand::rngs::SmallRng = rand::SeedableRng::seed_from_u64(1);
    let content: Vec<u8> = (0..3_000_000).map(|_| rand::RngExt::random(&mut rng)).collect();
    git("init --initial-branch main mine").await;
    fs::write(work.path().join("mine/data"), &content).unwrap();
    git("-C mine add data").await;
    git("-C mine commit -m data").await;
    git(&format!("-c http.proxy={} -C mine push http://site.test/served.git main", proxy.url()))
        .await;
    git(&format!("-c http.proxy={} clone http://site.test/served.git copy", proxy.url())).await;
    assert!(fs::read(work.path().join("copy/data")).unwrap() == content);
}
