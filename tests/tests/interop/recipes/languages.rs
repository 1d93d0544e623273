//! pip, uv, conda, npm, cargo, Maven, Go and git. Their indexes name the mirror that serves them.

use std::path::Path;
use std::process::Command;

use fareway_rig::{Process, until};
use tempfile::TempDir;

use super::{Home, Mirrors, RUNS, put, recipe, shell};

#[tokio::test]
async fn pip_and_uv() {
    let publish = async |root: &Path, url: &str, version: u32| {
        let wheel = format!("hello-{version}-py3-none-any.whl");
        let info = root.join(format!("hello-{version}.dist-info"));
        put(
            &info.join("METADATA"),
            &format!("Metadata-Version: 2.1\nName: hello\nVersion: {version}\n"),
        );
        put(&info.join("WHEEL"), "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n");
        put(&info.join("RECORD"), "");
        let script = format!(
            "mkdir -p packages simple/hello; echo {version} > hello.py
             /usr/bin/python3 -m zipfile -c packages/{wheel} hello.py hello-{version}.dist-info
             sum=$(sha256sum < packages/{wheel} | cut -c-64)
             echo \"<a href='{url}/packages/{wheel}#sha256=$sum'>{wheel}</a>\" >> simple/hello/index.html"
        );
        shell(root, &script).await;
    };
    let mirrors =
        Mirrors::start_tls("gzip on; gzip_proxied any; gzip_min_length 1;", publish).await;
    let new_home = || {
        let home = Home::new(&mirrors);
        let settings =
            "PIP_CONFIG_FILE=/dev/null PIP_TARGET=installed PIP_RETRIES=0 PIP_REPORT=report";
        home.wrap(
            "pip",
            &format!("env {settings} /usr/bin/python3 -m pip --disable-pip-version-check"),
        );
        home.wrap("uv", "env UV_PYTHON=/usr/bin/python3 UV_NO_SYNC=1 PATH=${PATH#*:} uv");
        home.put("pyproject.toml", "[project]\nname = 'user'\nversion = '1'\n");
        home
    };
    for _ in 0..RUNS {
        let home = new_home();
        home.follow("pip").await;
        assert_eq!(home.read("installed/hello.py"), "2\n");
        assert!(home.read("report").contains("https://pypi.org/packages/hello-2"));
        home.follow("uv").await;
        let lockfile = home.read("uv.lock");
        assert!(lockfile.contains("https://files.pythonhosted.org/packages/hello-2"), "{lockfile}");
        assert!(lockfile.contains("https://pypi.org/simple") && !lockfile.contains("127.0.0.1"));
    }
    let home = new_home();
    home.run(&locally("pip install --index-url $FAREWAY_URL/name/simple hello")).await;
    assert!(home.read("report").contains("/name/packages/hello-2"));
}

/// Runs `command` with the mirrors at the agent's own address, as a permanent set-up has them.
fn locally(command: &str) -> String {
    format!("client-agent run --site name=@mirrors.txt -- sh -ec '{command}'")
}

#[tokio::test]
async fn conda() {
    let publish = async |root: &Path, _: &str, version: u32| {
        let about = format!(r#""name":"hello","version":"{version}","build":"0","build_number":0"#);
        put(&root.join("info/index.json"), &format!("{{{about}}}"));
        let script = format!(
            r#"mkdir -p conda-forge/noarch; echo {version} > hello; echo hello > info/files
               file=hello-{version}-0.tar.bz2; tar cjf conda-forge/noarch/$file info hello
               cd conda-forge/noarch
               printf '{{"packages":{{"%s":{{{about},"depends":[],"size":%s,"sha256":"%s"}}}}}}' \
                 $file $(wc -c < $file) $(sha256sum < $file | cut -c-64) > repodata.json
               zstd -qf repodata.json"#
        );
        shell(root, &script).await;
    };
    let mirrors = Mirrors::start_tls("", publish).await;
    for _ in 0..RUNS {
        let home = Home::new(&mirrors);
        home.follow("conda").await;
        assert_eq!(home.read("env/hello"), "2\n");
        let record = home.read("env/conda-meta/hello-2-0.json");
        assert!(
            record.contains("https://conda.anaconda.org/conda-forge/noarch/hello-"),
            "{record}"
        );
    }
}

#[tokio::test]
async fn npm() {
    let publish = async |root: &Path, url: &str, version: u32| {
        put(
            &root.join("package/package.json"),
            &format!(r#"{{"name":"hello","version":"{version}.0.0"}}"#),
        );
        shell(root, &format!("mkdir -p files; tar czf files/hello-{version}.tgz package")).await;
        let release = |n| {
            format!(
                r#""{n}.0.0":{{"name":"hello","version":"{n}.0.0","dist":{{"tarball":"{url}/files/hello-{n}.tgz"}}}}"#
            )
        };
        let releases = (1..=version).map(release).collect::<Vec<_>>().join(",");
        let index = format!(
            r#"{{"name":"hello","dist-tags":{{"latest":"{version}.0.0"}},"versions":{{{releases}}}}}"#
        );
        put(&root.join("hello"), &index);
    };
    let directives = "gzip on; gzip_proxied any; gzip_min_length 1; gzip_types *;";
    let mirrors = Mirrors::start_tls(directives, publish).await;
    for _ in 0..RUNS {
        let home = Home::new(&mirrors);
        home.put("package.json", "{}");
        home.put(".npmrc", "audit=false\nupdate-notifier=false\nfetch-retries=0\n");
        home.follow("npm").await;
        assert!(home.read("node_modules/hello/package.json").contains("2.0.0"));
        let lockfile = home.read("package-lock.json");
        assert!(lockfile.contains("https://registry.npmjs.org/files/hello-2.tgz"), "{lockfile}");
        std::fs::remove_dir_all(home.path("node_modules")).unwrap();
        std::fs::remove_file(home.path("package-lock.json")).unwrap();
        let flags = "--registry $FAREWAY_URL/name/ --omit-lockfile-registry-resolved --cache other";
        home.run(&locally(&format!("npm install {flags} hello"))).await;
        let lockfile = home.read("package-lock.json");
        assert!(lockfile.contains("2.0.0") && !lockfile.contains("127.0.0.1"), "{lockfile}");
    }
}

#[tokio::test]
async fn cargo() {
    let publish = async |root: &Path, url: &str, version: u32| {
        let name = format!("hello-1.0.{version}");
        put(
            &root.join(&name).join("Cargo.toml"),
            &format!("[package]\nname = 'hello'\nversion = '1.0.{version}'\n"),
        );
        put(&root.join(&name).join("src/lib.rs"), "");
        put(&root.join("config.json"), &format!(r#"{{"dl":"{url}/{{crate}}-{{version}}.crate"}}"#));
        let script = format!(
            r#"mkdir -p he/ll; tar czf {name}.crate {name}
               printf '{{"name":"hello","vers":"1.0.{version}","deps":[],"features":{{}},"cksum":"%s"}}\n' \
                 $(sha256sum < {name}.crate | cut -c-64) >> he/ll/hello"#
        );
        shell(root, &script).await;
    };
    let mirrors = Mirrors::start_tls("", publish).await;
    for _ in 0..RUNS {
        let home = Home::new(&mirrors);
        home.put(
            "Cargo.toml",
            "[package]\nname = 'user'\nedition = '2021'\n[dependencies]\nhello = '1'\n",
        );
        home.put("src/lib.rs", "");
        let rustc = Path::new(env!("CARGO")).with_file_name("rustc");
        home.wrap(
            "cargo",
            &format!("env CARGO_NET_RETRY=0 RUSTC={} {}", rustc.display(), env!("CARGO")),
        );
        home.follow("cargo").await;
        let lockfile = home.read("Cargo.lock");
        assert!(lockfile.contains("1.0.2") && !lockfile.contains("127.0.0.1"), "{lockfile}");
        let source = r#"--config "source.crates-io.replace-with=\"m\"" --config "source.m.registry=\"sparse+$FAREWAY_URL/name/\"""#;
        home.run(&locally(&format!("cargo fetch --locked {source}"))).await;
    }
}

#[tokio::test]
async fn maven() {
    let publish = async |root: &Path, _: &str, version: u32| {
        let artifact = root.join("org/example/hello");
        let pom = format!(
            "<project><modelVersion>4.0.0</modelVersion><groupId>org.example</groupId>\
             <artifactId>hello</artifactId><version>{version}</version><packaging>pom</packaging></project>"
        );
        put(&artifact.join(format!("{version}/hello-{version}.pom")), &pom);
        let versions = String::from_iter((1..=version).map(|n| format!("<version>{n}</version>")));
        let metadata = format!(
            "<metadata><versioning><versions>{versions}</versions>\
             <lastUpdated>2024010{version}000000</lastUpdated></versioning></metadata>"
        );
        put(&artifact.join("maven-metadata.xml"), &metadata);
        shell(
            &artifact,
            "for file in *.xml */*.pom; do sha1sum < $file | cut -c-40 > $file.sha1; done",
        )
        .await;
    };
    let mirrors = Mirrors::start("", publish).await;
    for _ in 0..RUNS {
        let home = Home::new(&mirrors);
        // Only a parent is fetched before any plugin is, and the mirrors have no plugins.
        home.put(
            "pom.xml",
            "<project><modelVersion>4.0.0</modelVersion><artifactId>user</artifactId><version>1</version>\
             <parent><groupId>org.example</groupId><artifactId>hello</artifactId><version>[1,9]</version>\
             <relativePath/></parent></project>",
        );
        home.wrap(
            "mvn",
            "env MAVEN_OPTS=-Duser.home=HOME /usr/bin/mvn --batch-mode --strict-checksums",
        );
        home.run(&recipe("Maven").replace("verify", "validate")).await;
        assert!(home.path(".m2/repository/org/example/hello/2/hello-2.pom").exists());
    }
}

#[tokio::test]
async fn go() {
    let publish = async |root: &Path, _: &str, number: u32| {
        let version = format!("v1.0.{number}");
        let script = format!(
            r#"source=hello.example/hello@{version}; files=$PWD/hello.example/hello/@v
               mkdir -p source/$source $files; cd source
               echo 'module hello.example/hello' | tee $source/go.mod > $files/{version}.mod
               echo 'package hello' > $source/hello.go
               /usr/bin/python3 -c 'import sys, zipfile
with zipfile.ZipFile(sys.argv[1], "w") as archive: [archive.write(name) for name in sys.argv[2:]]' \
                 $files/{version}.zip $source/*
               echo '{{"Version":"{version}"}}' > $files/{version}.info; echo {version} >> $files/list"#
        );
        shell(root, &script).await;
    };
    let mirrors = Mirrors::start_tls("", publish).await;
    for _ in 0..RUNS {
        let home = Home::new(&mirrors);
        home.put("go.mod", "module user\n");
        // The public database of checksums has never heard of this module.
        home.wrap("go", "env GOSUMDB=off GOFLAGS=-modcacherw /usr/bin/go");
        home.follow("Go").await;
        assert!(home.read("go.mod").contains("hello.example/hello v1.0.2"));
    }
}

#[tokio::test]
async fn git() {
    let work = TempDir::new().unwrap();
    let socket = work.path().join("cgi.socket");
    let _cgi = Process::spawn(Command::new("fcgiwrap").arg(format!("-sunix:{}", socket.display())));
    until("fcgiwrap listens", async || socket.exists()).await;
    let smart = format!(
        "location / {{ include /etc/nginx/fastcgi_params; fastcgi_pass unix:{}; fastcgi_param PATH_INFO $uri;
           fastcgi_param SCRIPT_FILENAME {}/git-http-backend; fastcgi_param GIT_PROJECT_ROOT $document_root;
           fastcgi_param GIT_HTTP_EXPORT_ALL 1; }}",
        socket.display(),
        shell(work.path(), "git --exec-path").await.trim(),
    );
    let publish = async |root: &Path, _: &str, version: u32| {
        // Fixed dates give both mirrors the same first commit.
        let script = format!(
            "export GIT_AUTHOR_DATE=2020-01-01T00:00:00Z GIT_COMMITTER_DATE=2020-01-01T00:00:00Z
             git init -q -b main source; cd source; echo {version} > hello; git add hello
             git -c user.name=test -c user.email=test@site.test commit -qm {version}
             git init -q --bare -b main ../hello.git; git push -q ../hello.git main
             git -C ../hello.git update-server-info"
        );
        shell(root, &script).await;
    };
    for directives in [smart.as_str(), ""] {
        let mirrors = Mirrors::start_tls(directives, publish).await;
        for _ in 0..RUNS {
            let home = Home::new(&mirrors);
            home.follow("git").await;
            assert_eq!(home.read("hello/hello"), "2\n");
            assert!(!home.read("hello/.git/config").contains("127.0.0.1"));
        }
    }
}
