//! QMC configurations, which the record's owner merges with those that it holds.

use crate::cache::{Action, Blob, Cause, Effects, RecordCommand, Report, Shard, Update};
use crate::engine::mail::QmcChange;
use crate::types::{Key, Kind, QMC_CONFIG, Reason, System};
use crate::wire::qmc;

/// The update that a change comes to, if any.
pub(super) fn update_for(
    shard: &mut Shard,
    key: Key,
    cause: Cause,
    change: QmcChange,
    value: &Blob,
    effects: &mut impl Effects,
) -> Option<RecordCommand> {
    let (found, mut merged) = (shard.find(key), Vec::new());
    let stored = found
        .as_ref()
        .and_then(|found| found.profile.parts()[QMC_CONFIG].as_deref())
        .unwrap_or_default();
    let kind = if key.system() == System::Eps { Kind::EpsQmcConfig } else { Kind::QmcConfig };
    let changed = match (change, kind) {
        (QmcChange::Activate(version), Kind::QmcConfig) => {
            qmc::merge(stored, value, version, &mut merged).map(|()| true)
        }
        (QmcChange::Activate(_), _) => qmc::merge_trace(stored, value, &mut merged),
        (QmcChange::Deactivate, Kind::QmcConfig) => {
            qmc::deactivate(stored, value, &mut merged).map(|()| true)
        }
        (QmcChange::Deactivate, _) => {
            qmc::deactivate_trace(stored, value, &mut merged).map(|()| true)
        }
    };
    let configurations = match changed {
        Err(_) => Err(Reason::Malformed),
        Ok(changed) if !changed || merged == stored => return None,
        Ok(_) if merged.is_empty() => Ok(None),
        Ok(_) => {
            shard.intern(&merged, cause.peer, effects).map(Some).map_err(|_| Reason::StoreFull)
        }
    };
    match configurations {
        Ok(configurations) => {
            let mut update = Update { clear: 1 << QMC_CONFIG, ..Update::default() };
            update.parts[QMC_CONFIG] = configurations;
            Some(RecordCommand::new(key, cause, Action::Update(update)))
        }
        Err(reason) => {
            let (imsi, temporary) = (key.as_imsi(), found.and_then(|found| found.temporary));
            effects.report(Report { deleted: false, reason, kind, imsi, temporary, cause: &cause });
            None
        }
    }
}
