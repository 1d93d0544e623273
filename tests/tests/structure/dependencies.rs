//! Every dependency is used, and has a licence that leaves the project free to choose its own.

use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;

use serde_json::Value;

use crate::workspace;

/// Licences that ask for no more than credit.
const PERMISSIVE: &[&str] = &[
    "0BSD",
    "Apache-2.0",
    "BSD-2-Clause",
    "BSD-3-Clause",
    "BSL-1.0",
    "CC0-1.0",
    "ISC",
    "MIT",
    "MIT-0",
    "Unicode-3.0",
    "Unlicense",
    "Zlib",
];

/// MPL-2.0 binds only that crate's own files, which are used unchanged. `directories` needs it.
const EXCEPTIONS: &[(&str, &str)] = &[("option-ext", "MPL-2.0")];

const PROGRAMS: [&str; 3] =
    ["fareway-client-agent", "fareway-pricing-manager", "fareway-server-agent"];

/// The packages that are built for this machine.
static PACKAGES: LazyLock<Vec<Value>> = LazyLock::new(|| {
    let arguments = ["metadata", "--format-version=1", "--locked", "--filter-platform=host-tuple"];
    let output =
        Command::new(env!("CARGO")).args(arguments).current_dir(workspace()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice::<Value>(&output.stdout).unwrap()["packages"].as_array().unwrap().clone()
});

fn text<'a>(value: &'a Value, key: &str) -> &'a str {
    value[key].as_str().unwrap_or_default()
}

fn is_ours(package: &Value) -> bool {
    package["source"].is_null()
}

/// All the Rust source under `path`, less that of other packages within it.
fn source(path: &Path) -> String {
    match path.read_dir() {
        Ok(entries) => (entries.map(|entry| entry.unwrap().path()))
            .filter(|path| !path.join("Cargo.toml").exists())
            .map(|path| source(&path))
            .collect(),
        Err(_) if path.extension().is_some_and(|kind| kind == "rs") => {
            std::fs::read_to_string(path).unwrap()
        }
        Err(_) => String::new(),
    }
}

/// Whether any path in `source` starts with the crate `name`.
fn mentions(source: &str, name: &str) -> bool {
    let continues =
        |before: &str| before.ends_with(|c: char| c.is_alphanumeric() || "_:".contains(c));
    source
        .match_indices(&format!("{}::", name.replace('-', "_")))
        .any(|(at, _)| !continues(&source[..at]))
}

#[test]
fn every_dependency_is_used() {
    let mut unused = Vec::new();
    for package in PACKAGES.iter().filter(|package| is_ours(package)) {
        let source = source(Path::new(text(package, "manifest_path")).parent().unwrap());
        for dependency in package["dependencies"].as_array().unwrap() {
            let name = dependency["rename"].as_str().unwrap_or(text(dependency, "name"));
            // The benchmarks run the programs, and name them only to share their build.
            let is_run = package["name"] == "fareway-benchmarks" && PROGRAMS.contains(&name);
            if !is_run && !mentions(&source, name) {
                unused.push(format!("{} in {}", dependency["name"], package["name"]));
            }
        }
    }
    assert!(unused.is_empty(), "{}", unused.join("\n"));
    assert!(!mentions("use hyper_util::rt; use crate::util::x;", "util"));
}

#[test]
fn every_dependency_has_a_permissive_licence() {
    let is_permitted = |licence: &str| {
        let expression = spdx::Expression::parse_mode(licence, spdx::ParseMode::LAX);
        expression.is_ok_and(|expression| {
            expression
                .evaluate(|term| term.license.id().is_some_and(|id| PERMISSIVE.contains(&id.name)))
        })
    };
    assert!(is_permitted("GPL-2.0-only OR MIT") && !is_permitted("GPL-2.0-only AND MIT"));
    let theirs = PACKAGES.iter().filter(|package| !is_ours(package));
    let refused: Vec<String> = theirs
        .filter(|package| !is_permitted(text(package, "license")))
        .filter(|package| !EXCEPTIONS.contains(&(text(package, "name"), text(package, "license"))))
        .map(|package| format!("{} has the licence {}", package["name"], package["license"]))
        .collect();
    assert!(refused.is_empty(), "{}", refused.join("\n"));
}
