//! Gathers the evidence for [`decide`], and puts its doubts into words for the person who may overrule them.

use std::time::Duration;

use perdure_api::contract::hold::{Hold, HoldCause};
use perdure_api::contract::settings::Settings;
use perdure_archive::{Catalog, Plan, Repository, Wanted, plan};
use perdure_election::Position;
use perdure_restore::timeline::recorded_timeline;

use super::decision::{Archive, Decision, Doubt, Evidence, Source, Volumes, Wish, decide};
use super::notes::{self, applied_restore};
use super::offers::{self, Offer};
use crate::failover::{Role, Search};
use crate::inputs::{Inputs, Site};
use crate::{Error, consent, data_dir};

/// How long targets may hold up the start of a cache whose volumes are whole.
const GLANCE: Duration = Duration::from_secs(5);

pub struct Case {
    pub evidence: Evidence,
    /// The chosen restore of the spec, if an archive shows that it has been applied.
    pub applied: Option<String>,
    /// For each target, its latest state or why it has none.
    latest: Vec<Result<Option<(Repository, Plan)>, String>>,
    /// Why the volumes do not suffice.
    election: String,
}

impl Case {
    /// For a cache whose volumes may lack its data.
    pub async fn of_search(site: &Site, inputs: &Inputs, search: &Search) -> Self {
        let (settings, dir) = (&inputs.settings, &site.data_dir);
        let (owner, choice) = (notes::owner(site, settings), settings.chosen_restore());
        let offers = offers::ask(inputs, &settings.cache, None).await;
        // A cache that never got as far as a backup has left nothing to come back to.
        let catalogs = || offers.iter().flatten().map(|offer| &offer.catalog).filter(|catalog| !catalog.is_empty());
        let timelines = || catalogs().flat_map(|catalog| catalog.timelines.values());
        let applied = choice.clone().filter(|choice| timelines().any(|it| applied_restore(it) == Some(choice)));
        let held_here = data_dir::has_held_data(dir);
        let has_held_data = settings.has_held_data
            || held_here
            || search.term > 0
            || search.best.is_some()
            || timelines().any(|timeline| timeline.owner() == Some(&owner));
        // Without the log, what was never saved is not owed.
        let has_never_saved = !held_here && recorded_timeline(dir).is_some();
        let persistence = &settings.persistence;
        let is_volatile = !persistence.appendonly && (persistence.save_points.is_empty() || has_never_saved);
        let wish = match (&settings.import, &settings.restore, choice) {
            (Some(import), ..) => Wish::Import { cut_over: import.cut_over },
            // In a cluster, only a cache that is made anew goes back. Without one, it is any whose directory is empty.
            (_, _, Some(_)) if applied.is_none() && !settings.has_held_data => Wish::Chosen,
            (_, Some(_), None) => Wish::Latest,
            _ => Wish::None,
        };
        let (archives, latest) = offers.into_iter().map(|offer| weigh(offer, &owner, false)).unzip();
        let volumes = Volumes::Incomplete { unheard: search.unheard, best: search.best };
        let evidence = Evidence { has_held_data, is_volatile, volumes, archives, wish };
        Self { evidence, applied, latest, election: search.reason.clone() }
    }

    /// For a volume with the data of `former`, a cache of this name that has been deleted.
    pub async fn of_inheritance(role: &Role, inputs: &Inputs, former: &str) -> Self {
        let offers = offers::ask(inputs, &inputs.settings.cache, Some(GLANCE)).await;
        let (archives, latest) = offers.into_iter().map(|offer| weigh(offer, former, true)).unzip();
        let volumes = Volumes::Inherited(role.volume().member());
        let evidence = Evidence { has_held_data: true, is_volatile: false, volumes, archives, wish: Wish::None };
        Self { evidence, applied: None, latest, election: String::new() }
    }

    pub fn latest(&self, target: usize) -> Option<&(Repository, Plan)> {
        self.latest[target].as_ref().ok()?.as_ref()
    }

    /// For a target that has turned out not to hold what it lists.
    pub fn disprove(&mut self, target: usize, error: String) {
        (self.evidence.archives[target], self.latest[target]) = (Archive::Damaged, Err(error));
    }

    /// The source to go on from, with the doubts that a person has overruled in words. Or else why the cache waits.
    pub fn rule(&self, role: &Role, site: &Site, settings: &Settings) -> Result<Result<(Source, String), Hold>, Error> {
        let Decision { source, doubts } = decide(&self.evidence);
        let Some(first) = doubts.first() else { return Ok(Ok((source, String::new()))) };
        let cause = match first {
            Doubt::Unheard | Doubt::Volume => HoldCause::Election,
            Doubt::Target(_) => HoldCause::Target,
            Doubt::OtherWriter(_) | Doubt::NothingLeft => HoldCause::Data,
        };
        let mut sentences: Vec<_> = doubts.iter().map(|doubt| self.describe(*doubt, settings)).collect();
        sentences.dedup();
        let remedy = match source {
            Source::Volume(member) => format!("go on with the data of {}", role.volume().pod_name(member)),
            Source::Archive(index) => format!("restore the latest from target {}", settings.targets[index].name),
            Source::Bootstrap => "do as bootstrap.restore says".to_owned(),
            Source::Import => "import".to_owned(),
            Source::Nothing => "start empty".to_owned(),
        };
        let hold = consent::ask(&site.data_dir, cause, sentences.join(" "), remedy)?;
        Ok(if consent::is_given(settings, &hold) { Ok((source, hold.reason)) } else { Err(hold) })
    }

    fn describe(&self, doubt: Doubt, settings: &Settings) -> String {
        let name = |index: usize| &settings.targets[index].name;
        match doubt {
            Doubt::Unheard | Doubt::Volume => format!("{}.", self.election),
            Doubt::Target(index) => {
                let error = self.latest[index].as_ref().err().map_or("", |error| error.trim_end_matches('.'));
                format!("The newest data may be in target {}: {error}.", name(index))
            }
            Doubt::OtherWriter(index) => format!(
                "Another cache has written to target {} since these volumes were last used; to restore its data \
                 instead, delete the claims and the pods.",
                name(index)
            ),
            Doubt::NothingLeft => {
                let reason = if self.latest.is_empty() { "it has no backup target" } else { "no backup of it is left" };
                format!("The cache has held data, but no volume has it, and {reason}.")
            }
        }
    }
}

/// With `compares`, it also finds out whether the archive's latest is newer than that of `owner`.
fn weigh(
    offer: Result<Offer, Error>,
    owner: &str,
    compares: bool,
) -> (Archive, Result<Option<(Repository, Plan)>, String>) {
    let Offer { repository, catalog } = match offer {
        Ok(offer) => offer,
        Err(Error::Archive(error)) if error.is_no_bucket() => return (Archive::Absent, Err(error.to_string())),
        Err(error) => return (Archive::Unreadable, Err(error.to_string())),
    };
    match plan(&catalog, Wanted::LatestOf(owner)) {
        Ok(Some(own)) if !own.blank => {
            let is_newer =
                |latest: Plan| latest.as_of > own.as_of && end_of(&catalog, &latest) != end_of(&catalog, &own);
            let is_anothers = compares && plan(&catalog, Wanted::Latest).is_ok_and(|it| it.is_some_and(is_newer));
            (Archive::Holds { as_of: own.as_of, end: end_of(&catalog, &own), is_anothers }, Ok(Some((repository, own))))
        }
        Ok(_) => (Archive::Empty, Ok(None)),
        Err(error) => (Archive::Damaged, Err(error.to_string())),
    }
}

fn end_of(catalog: &Catalog, plan: &Plan) -> Option<Position> {
    plan.end(catalog).map(|(term, offset)| Position { term, offset: offset.0 })
}
