//! The rules of `docs/architecture.md` for who may import whom.

use std::collections::{BTreeMap, BTreeSet};

use crate::modules::{Modules, Segments};
use crate::workspace;

const LIBRARIES: [&str; 7] = [
    "shared/formats",
    "shared/pricing",
    "shared/proxy",
    "shared/routing",
    "shared/support",
    "tests/rig",
    "tests/simulator",
];

/// Each program's top-level modules, from the top down. One may import only from lower lines.
const LAYERS: [(&str, &[&[&str]]); 3] = [
    (
        "server-agent",
        &[
            &["app"],
            &["stages", "status", "settings"],
            &["request", "peers", "rescue", "acme"],
            &["policy", "pool"],
            &["backend", "vfs", "listen"],
            &["load", "buffers"],
        ],
    ),
    (
        "client-agent",
        &[
            &["app"],
            &["settings"],
            &["proxy"],
            &["status"],
            &["directory", "authority"],
            &["mirrors", "learned"],
            &["site"],
            &["repository", "names"],
            &["ranges", "redirects"],
        ],
    ),
    (
        "pricing-manager",
        &[&["app"], &["api"], &["status", "commands"], &["storage", "settings"], &["state"]],
    ),
];

/// Uses between modules that have one parent: each with the others that it uses.
type Graph = BTreeMap<Segments, BTreeSet<Segments>>;

fn read(name: &str) -> Graph {
    between_siblings(&Modules::read(&workspace().join(name).join("src")))
}

/// A use of `a::c::d` in `a::b::e` counts as a use of `a::c` in `a::b`. A module and its own
/// submodules are one unit, and may use each other freely.
fn between_siblings(modules: &Modules) -> Graph {
    let mut graph = Graph::new();
    for (user, used) in modules.uses() {
        if let Some(depth) = user.iter().zip(&used).position(|(a, b)| a != b) {
            graph.entry(user[..=depth].to_vec()).or_default().insert(used[..=depth].to_vec());
        }
    }
    graph
}

/// For each module that is in a cycle, a shortest way back to itself.
fn cycles(graph: &Graph) -> Vec<String> {
    let way_back = |start: &Segments| {
        let mut ways = std::collections::VecDeque::from([vec![start]]);
        let mut seen = BTreeSet::new();
        while let Some(way) = ways.pop_front() {
            for next in graph.get(*way.last()?).into_iter().flatten() {
                let longer = [&way[..], &[next]].concat();
                if next == start {
                    return Some(
                        longer.iter().map(|m| m.join("::")).collect::<Vec<_>>().join(" -> "),
                    );
                }
                ways.extend(seen.insert(next).then_some(longer));
            }
        }
        None
    };
    graph.keys().filter_map(way_back).collect()
}

#[test]
fn no_crate_has_an_import_cycle() {
    let mut found = Vec::new();
    for name in LIBRARIES.into_iter().chain(LAYERS.map(|(program, _)| program)) {
        let graph = read(name);
        assert!(!graph.is_empty(), "no imports were found in {name}");
        found.extend(cycles(&graph).into_iter().map(|cycle| format!("{name}: {cycle}")));
    }
    assert!(found.is_empty(), "{}", found.join("\n"));
}

#[test]
fn a_cycle_is_found_at_any_depth_and_through_a_re_export() {
    let found = |source| cycles(&between_siblings(&Modules::inline(source)));
    let nested =
        "mod a { pub use b::B; mod b { use super::c::C; } mod c { fn f(_: crate::a::B) {} } }";
    assert_eq!(found(nested), ["a::b -> a::c -> a::b", "a::c -> a::b -> a::c"]);
    let long = "mod a { use crate::b; } mod b { mod x { use crate::c::*; } } mod c { use super::{a as z}; }";
    assert_eq!(found(long)[0], "a -> b -> c -> a");
    assert!(
        found("mod a { use crate::b::B; } mod b { #[cfg(test)] mod t { use crate::a; } }")
            .is_empty()
    );
}

#[test]
fn a_module_imports_only_from_the_layers_below_it() {
    for (name, layers) in LAYERS {
        let layer = |module: &Segments| {
            let found = layers.iter().position(|layer| layer.contains(&module[0].as_str()));
            found.unwrap_or_else(|| panic!("give {name}'s module {} a place in LAYERS", module[0]))
        };
        for (user, used) in read(name).iter().filter(|(user, _)| user.len() == 1) {
            for used in used {
                assert!(layer(user) < layer(used), "in {name}, {} imports {}", user[0], used[0]);
            }
        }
    }
}

#[test]
fn stages_know_nothing_of_each_other_and_nor_do_the_two_sides_of_rescue() {
    let is_side =
        |module: &Segments| ["rescue::origin", "rescue::rescuer"].contains(&&*module.join("::"));
    for (user, used) in read("server-agent").iter().filter(|(user, _)| user.len() == 2) {
        let forbidden = |used: &&Segments| user[0] == "stages" || is_side(user) && is_side(used);
        assert_eq!(used.iter().find(forbidden), None, "{} imports it", user.join("::"));
    }
}
