//! Every command in the README and the guides, as printed. Needs root.
//!
//! A page's `sh` blocks run in order in one shell, on a machine of their own: see `sandbox.rs`.
//! Each must succeed, and print what the `text` block right after it shows, or nothing if there is
//! none. `output.rs` says how closely.

mod output;
mod page;
mod sandbox;

use std::fs;
use std::path::Path;
use std::process::Command;

use page::Example;

/// Pages whose commands, if they have any, take measurements and are no task of a user.
const NOT_GUIDES: [&str; 2] = ["docs/algorithms.md", "docs/benchmarks.md"];

/// The blocks that are run elsewhere: the page, text that only that block has, and what runs it.
const ELSEWHERE: [(&str, &str, &str); 18] = [
    ("README.md", "cargo install", "packaging/check, .ci/run and the test of the demo below"),
    ("docs/operating.md", "cargo install", "packaging/check"),
    ("docs/operating.md", "packaging/deb", "interop::systemd"),
    ("docs/operating.md", "systemctl reload", "interop::systemd"),
    ("docs/package-managers.md", "apt-get install", "interop::recipes"),
    ("docs/package-managers.md", "pacman --config", "interop::recipes"),
    ("docs/package-managers.md", "dnf --setopt", "interop::recipes"),
    ("docs/package-managers.md", "pip install", "interop::recipes"),
    ("docs/package-managers.md", "uv add", "interop::recipes"),
    ("docs/package-managers.md", "micromamba create", "interop::recipes"),
    ("docs/package-managers.md", "npm install", "interop::recipes"),
    ("docs/package-managers.md", "cargo fetch", "interop::recipes"),
    ("docs/package-managers.md", "mvn --settings", "interop::recipes"),
    ("docs/package-managers.md", "go get", "interop::recipes"),
    ("docs/package-managers.md", "skopeo copy", "interop::recipes"),
    ("docs/package-managers.md", "aria2c", "interop::recipes"),
    ("docs/package-managers.md", "git clone", "interop::recipes"),
    ("docs/decrypting.md", "trust install", "interop::trust"),
];

/// Declares a test for each page, and `FOLLOWED`, the list of those pages.
macro_rules! pages {
    ($($test:ident: $page:literal,)*) => {
        const FOLLOWED: &[&str] = &[$($page),*];
        $(
            #[tokio::test]
            async fn $test() {
                follow($page).await;
            }
        )*
    };
}

pages! {
    readme: "README.md",
    client_agent: "docs/client-agent.md",
    decrypting: "docs/decrypting.md",
    https: "docs/https.md",
    mirrors: "docs/mirrors.md",
    operating: "docs/operating.md",
    http2: "docs/http2.md",
    overload: "docs/overload.md",
    package_managers: "docs/package-managers.md",
    plain_clients: "docs/plain-clients.md",
    replicas: "docs/replicas.md",
    rescue: "docs/rescue.md",
    services: "docs/services.md",
    serving: "docs/serving.md",
    versions: "docs/versions.md",
}

fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

fn examples(page: &str) -> Vec<Example> {
    let text = fs::read_to_string(workspace().join(page)).unwrap();
    page::examples(&text).unwrap_or_else(|fault| panic!("{page}:{fault}"))
}

/// The examples of `page` that no other test runs.
fn own_examples(page: &str) -> Vec<Example> {
    let is_elsewhere = |example: &Example| {
        ELSEWHERE.iter().any(|(of, mark, _)| *of == page && example.commands.contains(mark))
    };
    examples(page).into_iter().filter(|example| !is_elsewhere(example)).collect()
}

async fn follow(page: &str) {
    let examples = own_examples(page);
    assert!(!examples.is_empty(), "{page} has nothing to run");
    let name = Path::new(page).file_stem().unwrap().to_str().unwrap();
    let outcome = sandbox::run(name, &examples).await;
    let mut faults = String::new();
    for (example, printed) in examples.iter().zip(&outcome.printed) {
        if !example.shown.admits(printed) {
            let (line, shown) = (example.line, &example.shown.text);
            faults += &format!("{page}:{line} shows:\n{shown}but it printed:\n{printed}\n");
        }
    }
    if let Some(example) = examples.get(outcome.printed.len()) {
        faults += &format!("{page}:{} failed, or did not end\n", example.line);
    }
    assert!(faults.is_empty(), "{faults}{}", outcome.logs);
}

#[tokio::test]
async fn the_demo_runs_to_its_end() {
    let mut demo = Command::new(fareway_rig::build(&["demo"]).join("demo"));
    let (code, output) =
        fareway_rig::run(demo.env("PROGRAMS_UNDER_TEST", sandbox::programs())).await;
    assert_eq!(code, 0, "{output}");
    assert!(
        output.contains(" requests, 0 failed.") && output.contains("tabs at each replica"),
        "{output}"
    );
}

#[test]
fn no_block_of_commands_goes_untested() {
    let docs = fs::read_dir(workspace().join("docs")).unwrap();
    let names = docs.map(|entry| format!("docs/{}", entry.unwrap().file_name().display()));
    for page in names.filter(|name| name.ends_with(".md")) {
        if !FOLLOWED.contains(&page.as_str()) && !NOT_GUIDES.contains(&page.as_str()) {
            assert!(own_examples(&page).is_empty(), "{page} has commands: add it to `pages!`");
        }
    }
    for (page, mark, runner) in ELSEWHERE {
        let count = examples(page).iter().filter(|block| block.commands.contains(mark)).count();
        assert_eq!(count, 1, "{runner} runs the one block of {page} that has {mark:?}");
    }
}
