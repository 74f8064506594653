//! A cache's life by a seed: after any mix of failovers, merges and prunings, every window holds what it should.

use perdure_archive::{Retention, Wanted, check_log, windows};
use perdure_formats::aof::LogOffset;
use perdure_harness::Random;

use crate::primary::{Archive, HOUR, MINUTE, Primary, SECOND, at};

const STEPS: u8 = 80;

#[tokio::test]
async fn the_window_stays_whole_and_exact() {
    let (archive, mut random) = (Archive::new(), Random::from_env());
    let retention = Retention { hourly: 2, daily: 0, ..Retention::default() };
    let mut primary = Primary::new(&archive.repository, 1);
    primary.back_up(0).await;
    primary.write_and_ship(1, "SET first 1").await;
    // When each of the surviving commands was written.
    let (mut times, mut now) = (vec![1], 1);
    for step in 2..STEPS {
        now += random.pick(&[2, 2, SECOND, SECOND, MINUTE, HOUR / 2]);
        match random.below(10) {
            0 => drop(primary.back_up(now).await),
            1 => drop(primary.merge(now).await),
            2 => drop(primary.prune(&retention, now).await),
            3 => {
                let mut deposed = primary.clone();
                primary = if random.one_in(2) { primary.promoted(step, step.into()) } else { primary.restarted(step) };
                deposed.write(now, "SET dropped 1");
                if random.one_in(2) {
                    deposed.ship(now).await;
                }
                if random.one_in(3) {
                    deposed.back_up(now).await;
                }
                assert!(primary.resume(LogOffset(0)).await.offset.is_some());
                primary.ship(now).await;
            }
            4..7 => {
                primary.write(now, &format!("SET step {step}"));
                times.push(now);
            }
            _ => {
                primary.ship(now).await;
                let catalog = archive.repository.catalog().await.unwrap();
                check_log(&catalog).unwrap();
                let current: Vec<_> = windows(&catalog).into_iter().filter(|window| window.current).collect();
                let [window] = &current[..] else { panic!("step {step}: {current:?}") };
                assert!(window.from <= at((now / HOUR - 1).max(0) * HOUR) && window.to == at(now), "{window:?}");
                assert_eq!(archive.commands(Wanted::Latest).await, primary.commands, "step {step}");

                let from = window.from.as_millisecond() - at(0).as_millisecond();
                let near_a_write = random.pick(&[&times[..], &[from]].concat()) - random.within(0..=1);
                let time = near_a_write.max(from);
                let count = times.iter().filter(|&&written| written <= time).count();
                assert_eq!(archive.commands(Wanted::Time(at(time))).await, primary.commands[..count], "at {time}");
            }
        }
    }
}
