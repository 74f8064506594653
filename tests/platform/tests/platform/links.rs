//! Every link of the Markdown pages leads somewhere, and so does every page that code, messages and the chart name.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Component, Path, PathBuf};
use std::process::Command;

use perdure_platform_tests::{alerts, path, read, text};
use pulldown_cmark::{Event, Options, Parser, Tag, TagEnd};

use crate::succeed;

const MANUAL: &str = "docs/";

/// The files that Git tracks, by their paths from the root. A link to any other would be broken in a clone.
struct Repository {
    files: BTreeSet<String>,
}

impl Repository {
    fn open() -> Self {
        let listing = succeed(Command::new("git").args(["ls-files", "-z"]).current_dir(path("")));
        Self { files: listing.split_terminator('\0').map(str::to_owned).collect() }
    }

    fn pages(&self) -> impl Iterator<Item = &String> {
        self.files.iter().filter(|file| file.ends_with(".md"))
    }

    /// Why a target, which is a path from the root with perhaps an anchor, leads nowhere.
    fn fault(&self, target: &str) -> Option<&'static str> {
        let (file, anchor) = target.split_once('#').unwrap_or((target, ""));
        if !self.files.iter().any(|tracked| Path::new(tracked).starts_with(file)) {
            Some("Git tracks no such file or folder")
        } else if anchor.is_empty() || (file.ends_with(".md") && anchors(&read(file)).contains(anchor)) {
            None
        } else {
            Some("there is no such heading")
        }
    }

    /// Takes pairs of a file and a target that it names.
    #[track_caller]
    fn assert_all_lead_somewhere(&self, links: &[(&str, String)]) {
        let describe = |(file, target): &(&str, String)| Some(format!("{file}: {target}: {}", self.fault(target)?));
        let broken: Vec<_> = links.iter().filter_map(describe).collect();
        assert!(broken.is_empty(), "these links are broken:\n{}", broken.join("\n"));
    }
}

fn parse(markdown: &str) -> Parser<'_> {
    Parser::new_ext(markdown, Options::ENABLE_TABLES)
}

/// The anchors that GitHub gives a page's headings.
fn anchors(markdown: &str) -> BTreeSet<String> {
    let mut anchors = BTreeSet::new();
    let mut heading = String::new();
    for event in parse(markdown) {
        match event {
            Event::Start(Tag::Heading { .. }) => heading.clear(),
            Event::Text(words) | Event::Code(words) => heading.push_str(&words),
            Event::End(TagEnd::Heading(_)) => {
                let mut name = heading.to_lowercase().replace(' ', "-");
                name.retain(|letter| letter.is_alphanumeric() || "-_".contains(letter));
                let (mut anchor, mut repeats) = (name.clone(), 0);
                while !anchors.insert(anchor) {
                    repeats += 1;
                    anchor = format!("{name}-{repeats}");
                }
            }
            _ => {}
        }
    }
    anchors
}

/// Where a page's relative links and images lead, as paths from the root.
fn link_targets(page: &str, markdown: &str) -> Vec<String> {
    let destinations = parse(markdown).filter_map(|event| match event {
        Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) => Some(dest_url),
        _ => None,
    });
    destinations.filter(|destination| !destination.contains(':')).map(|link| resolve(page, &link)).collect()
}

fn resolve(page: &str, link: &str) -> String {
    if link.starts_with('#') {
        return format!("{page}{link}");
    }
    let mut target = PathBuf::from(page);
    target.pop();
    for part in Path::new(link).components() {
        match part {
            Component::CurDir => {}
            Component::ParentDir if target.pop() => {}
            other => target.push(other),
        }
    }
    target.to_string_lossy().into_owned()
}

/// The pages of the manual that any text names by their path from the root, each with its anchor if it has one.
fn named_pages(content: &str) -> Vec<String> {
    let words = content.split(|letter: char| !letter.is_ascii_alphanumeric() && !"/.#-_:".contains(letter));
    let paths = words.filter(|word| !word.contains("://")).filter_map(|word| Some(&word[word.find(MANUAL)?..]));
    let paths = paths.map(|path| path.trim_end_matches(['.', ':']));
    paths.filter(|path| path.ends_with(".md") || path.contains(".md#")).map(str::to_owned).collect()
}

#[test]
fn every_relative_link_leads_to_a_file_and_a_heading() {
    let repository = Repository::open();
    let mut links = Vec::new();
    for page in repository.pages() {
        links.extend(link_targets(page, &read(page)).into_iter().map(|target| (page.as_str(), target)));
    }
    let is_within = |page: &str, target: &str| target.starts_with(&format!("{page}#"));
    assert!(links.iter().any(|(_, target)| target.ends_with(".md")), "no link to a page was found");
    assert!(links.iter().any(|(_, target)| target.ends_with(".svg")), "no image was found");
    assert!(links.iter().any(|(page, target)| is_within(page, target)), "no link within a page was found");
    assert!(
        links.iter().any(|(page, target)| target.contains('#') && !is_within(page, target)),
        "no link to another page's heading was found"
    );
    repository.assert_all_lead_somewhere(&links);
}

#[test]
fn every_page_that_code_messages_and_the_chart_name_exists() {
    let repository = Repository::open();
    let mut links = Vec::new();
    // The changelog names pages as they were, to say where they have gone.
    for file in repository.files.iter().filter(|file| *file != "CHANGELOG.md") {
        let Ok(content) = fs::read_to_string(path(file)) else { continue };
        links.extend(named_pages(&content).into_iter().map(|target| (file.as_str(), target)));
    }
    for kind in [".rs", "alerts.yaml", "values.schema.json"] {
        assert!(links.iter().any(|(file, _)| file.ends_with(kind)), "no page was found to be named in {kind}");
    }
    assert!(links.iter().any(|(_, target)| target.contains('#')), "no heading was found to be named");
    repository.assert_all_lead_somewhere(&links);
}

/// The chart adds an alert's name in lower case to `runbookUrl`, whose description names the page.
#[test]
fn every_alert_links_to_its_runbook_entry() {
    let schema = "charts/perdure/values.schema.json";
    let values: serde_json::Value = serde_json::from_str(&read(schema)).unwrap();
    let description = text(&values["properties"]["prometheusRule"]["properties"]["runbookUrl"]["description"]);
    let [runbook] = &named_pages(description)[..] else { panic!("runbookUrl should name one page: {description}") };
    let links: Vec<_> =
        alerts().iter().map(|rule| (schema, format!("{runbook}#{}", text(&rule["alert"]).to_lowercase()))).collect();
    assert!(!links.is_empty(), "no alert was found");
    Repository::open().assert_all_lead_somewhere(&links);
}

#[test]
fn a_broken_link_is_noticed() {
    let repository = Repository::open();
    let is_broken = |target: &String| repository.fault(target).is_some();
    let page = "[a](../../README.md#limits) [b](../../examples/) [c](https://example.com/none.md) `[d](none.md)`\n\n\
                | [e](README.md) | [f](../../README.md#none) | ![g](none.svg) | [h](../../../README.md) |\n|-|-|-|-|";
    let verdicts: Vec<_> = link_targets("charts/none/page.md", page).iter().map(is_broken).collect();
    assert_eq!(verdicts, [false, false, true, true, true, true]);

    let message = format!("see {MANUAL}none.md#part. Not https://example.com/{MANUAL}other.md, nor {MANUAL}guide");
    let named = named_pages(&message);
    assert_eq!(named, [format!("{MANUAL}none.md#part")]);
    assert!(named.iter().all(is_broken));
}

#[test]
fn headings_get_the_anchors_of_github() {
    let found = anchors("# The `a.b` field, --now\n## Twice\n## Twice\n```sh\n# a comment\n```");
    assert_eq!(found, ["the-ab-field---now", "twice", "twice-1"].map(String::from).into());
}
