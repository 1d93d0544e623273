//! aria2 and wget, with a file that the stale mirror has an older version of.

use std::fs;
use std::path::Path;

use fareway_rig::files::noise;

use super::{Home, Mirrors, RUNS};

const LENGTH: usize = 6 << 20;

#[tokio::test]
async fn aria2_gets_one_version_though_the_old_one_has_the_same_length() {
    let publish = async |root: &Path, _: &str, version: u32| {
        fs::write(root.join("hello.iso"), noise(version.into(), LENGTH)).unwrap();
    };
    let mirrors = Mirrors::start("limit_rate 4m;", publish).await;
    for _ in 0..RUNS {
        let home = Home::new(&mirrors);
        home.wrap("aria2c", "/usr/bin/aria2c --min-split-size=1M --async-dns=false");
        home.follow("aria2 and wget").await;
        let got = fs::read(home.path("hello.iso")).unwrap();
        assert!([1, 2].iter().any(|version| got == noise(*version, LENGTH)));
    }
}

#[tokio::test]
async fn wget_finishes_its_file_and_adds_nothing_from_a_longer_old_one() {
    let content = |version: u32| noise(version.into(), LENGTH / version as usize);
    let publish = async |root: &Path, _: &str, version| {
        fs::write(root.join("hello.iso"), content(version)).unwrap()
    };
    let mirrors = Mirrors::start("", publish).await;
    for held in [100_000, LENGTH / 2] {
        let home = Home::new(&mirrors);
        fs::write(home.path("hello.iso"), &content(2)[..held]).unwrap();
        home.run("client-agent run --site files.example=@mirrors.txt -- wget -c http://files.example/hello.iso").await;
        assert!(fs::read(home.path("hello.iso")).unwrap() == content(2), "{held}");
    }
}
