//! Walks one QMC configuration and hands each field to a visitor, without allocating.

use super::QmcVersion;
use crate::wire::bit_reader::{BitError, BitReader};

type Result<T> = std::result::Result<T, BitError>;

/// S1AP's id-UEAppLayerMeasConfig.
const ID_UE_APP_LAYER_MEAS_CONFIG: usize = 262;

/// A field of TS 38.413 9.3.1.224, or of TS 36.413 9.2.1.4 and 9.2.1.128.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field<'a> {
    QoeReference(&'a [u8]),
    TraceId(&'a [u8]),
    InterfacesToTrace(u8),
    TraceDepth(usize),
    ServiceType(usize),
    NrCell {
        plmn: &'a [u8],
        cell: u64,
    },
    EutraCell {
        plmn: &'a [u8],
        cell: u64,
    },
    Tac(u32),
    Tai {
        plmn: &'a [u8],
        tac: u32,
    },
    Plmn(&'a [u8]),
    /// A Transport Layer Address, padded to whole octets.
    Collector(&'a [u8]),
    Status(usize),
    Container(&'a [u8]),
    AppLayerId(usize),
    Slice {
        sst: u8,
        sd: Option<&'a [u8]>,
    },
    MdtTraceId(&'a [u8]),
    BufferLevelMetric,
    PlayoutDelayMetric,
    /// A protocol extension, still encoded.
    Extension {
        id: usize,
        value: &'a [u8],
    },
}

/// Reads an NGAP UEAppLayerMeasInfoItem.
pub fn ngap_item<'a>(
    bits: &mut BitReader<'a>,
    version: QmcVersion,
    visit: &mut dyn FnMut(Field<'a>),
) -> Result<()> {
    Walker { bits, visit, ngap: true }.sequence(|item| item.ngap_config(version))
}

/// Reads an S1AP TraceActivation, and says whether it holds a QMC configuration.
pub fn trace_activation<'a>(value: &'a [u8], visit: &mut dyn FnMut(Field<'a>)) -> Result<bool> {
    let mut config = None;
    let mut outer = |field| match field {
        Field::Extension { id: ID_UE_APP_LAYER_MEAS_CONFIG, value } => config = Some(value),
        other => visit(other),
    };
    whole(value, &mut outer, |trace| {
        (trace.visit)(Field::TraceId(trace.bits.octets(8)?));
        (trace.visit)(Field::InterfacesToTrace(trace.bits.bits(8)? as u8));
        (trace.visit)(Field::TraceDepth(trace.bits.extensible_index(6)?));
        trace.collector()
    })?;
    let Some(config) = config else {
        return Ok(false);
    };
    whole(config, visit, |config| {
        config.container(1000)?;
        match config.bits.extensible_index(4)? {
            scope @ 0..4 => config.area_scope(scope),
            _ => config.bits.skip_open_type(),
        }
    })?;
    Ok(true)
}

/// Reads a whole SEQUENCE whose only optional field is iE-Extensions.
pub(super) fn ngap_sequence<'a>(
    value: &'a [u8],
    root: impl FnOnce(&mut BitReader<'a>) -> Result<()>,
) -> Result<()> {
    whole(value, &mut |_| {}, |walker| root(walker.bits))
}

/// Reads a SEQUENCE that fills `value`.
fn whole<'a>(
    value: &'a [u8],
    visit: &mut dyn FnMut(Field<'a>),
    root: impl FnOnce(&mut Walker<'a, '_>) -> Result<()>,
) -> Result<()> {
    let mut bits = BitReader::aligned(value);
    Walker { bits: &mut bits, visit, ngap: false }.sequence(root)?;
    bits.finish()
}

struct Walker<'a, 'w> {
    bits: &'w mut BitReader<'a>,
    visit: &'w mut dyn FnMut(Field<'a>),
    ngap: bool,
}

impl<'a> Walker<'a, '_> {
    /// An extensible SEQUENCE. `root` reads the presence bits' fields, all but iE-Extensions.
    fn sequence_with(
        &mut self,
        optionals: usize,
        root: impl FnOnce(&mut Self, &mut dyn FnMut() -> bool) -> Result<()>,
    ) -> Result<()> {
        let extended = self.bits.bit()?;
        let mut presence = self.bits.presence(optionals + 1)?;
        root(self, &mut || presence.take())?;
        if presence.take() {
            for _ in 0..self.bits.number(1, 65_535)? {
                self.extension()?;
            }
        }
        self.bits.skip_additions(extended)
    }

    fn sequence(&mut self, root: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        self.sequence_with(0, |walker, _| root(walker))
    }

    fn list(&mut self, most: usize, item: impl Fn(&mut Self) -> Result<()>) -> Result<()> {
        (0..self.bits.number(1, most)?).try_for_each(|_| item(self))
    }

    /// A ProtocolExtensionField, or the ProtocolIE-Field of a choice-Extensions.
    fn extension(&mut self) -> Result<()> {
        let id = self.bits.number(0, 65_535)?;
        let _criticality = self.bits.number(0, 2)?;
        match self.bits.clone().length()? {
            (_, true) => self.bits.skip_open_type(),
            (count, false) => {
                self.bits.length()?;
                let value = self.bits.octets(count)?;
                (self.visit)(Field::Extension { id, value });
                Ok(())
            }
        }
    }

    fn ngap_config(&mut self, version: QmcVersion) -> Result<()> {
        let optional_scope = version == QmcVersion::V17_5;
        self.sequence_with(6 + usize::from(optional_scope), |this, present| {
            (this.visit)(Field::QoeReference(this.bits.octets(6)?));
            (this.visit)(Field::ServiceType(this.bits.extensible_index(3)?));
            if !optional_scope || present() {
                match this.bits.number(0, 4)? {
                    4 => this.extension()?,
                    scope => this.area_scope(scope)?,
                }
            }
            this.collector()?;
            if present() {
                (this.visit)(Field::Status(this.bits.extensible_index(1)?));
            }
            if present() {
                this.container(8000)?;
            }
            if present() {
                let highest = if version == QmcVersion::V17_0 { 61 } else { 15 };
                let id = match this.bits.bit()? {
                    true => this.bits.long_number()?,
                    false => this.bits.number(0, highest)?,
                };
                (this.visit)(Field::AppLayerId(id));
            }
            if present() {
                this.list(16, |this| this.sequence(Self::slice))?;
            }
            if present() {
                match this.bits.bit()? {
                    true => this.extension()?,
                    false => (this.visit)(Field::MdtTraceId(this.bits.octets(8)?)),
                }
            }
            if present() {
                this.ran_visible_metrics()?;
            }
            Ok(())
        })
    }

    fn area_scope(&mut self, choice: usize) -> Result<()> {
        self.sequence(|scope| match choice {
            0 => scope.list(32, Self::cell),
            1 => scope.list(8, |this| {
                let tac = this.tac()?;
                (this.visit)(Field::Tac(tac));
                Ok(())
            }),
            2 => scope.list(8, |this| this.sequence(Self::tai)),
            _ => scope.list(16, |this| {
                (this.visit)(Field::Plmn(this.bits.octets(3)?));
                Ok(())
            }),
        })
    }

    fn cell(&mut self) -> Result<()> {
        let nr = match if self.ngap { self.bits.number(0, 2)? } else { 1 } {
            2 => return self.extension(),
            choice => choice == 0,
        };
        self.sequence(|this| {
            let plmn = this.bits.octets(3)?;
            (this.visit)(match nr {
                true => Field::NrCell { plmn, cell: this.bits.bits(36)? },
                false => Field::EutraCell { plmn, cell: this.bits.bits(28)? },
            });
            Ok(())
        })
    }

    fn tai(&mut self) -> Result<()> {
        let (plmn, tac) = (self.bits.octets(3)?, self.tac()?);
        (self.visit)(Field::Tai { plmn, tac });
        Ok(())
    }

    fn tac(&mut self) -> Result<u32> {
        // X.691 17.6: a string of two octets or fewer is not aligned.
        if self.ngap {
            self.bits.align()?;
        }
        Ok(self.bits.bits(if self.ngap { 24 } else { 16 })? as u32)
    }

    fn collector(&mut self) -> Result<()> {
        let length =
            if self.bits.bit()? { self.bits.length()?.0 } else { self.bits.number(1, 160)? };
        let address = self.bits.clone().octets(length.div_ceil(8))?;
        self.bits.align()?;
        self.bits.skip(length)?;
        (self.visit)(Field::Collector(address));
        Ok(())
    }

    fn container(&mut self, most: usize) -> Result<()> {
        let length = self.bits.number(1, most)?;
        (self.visit)(Field::Container(self.bits.octets(length)?));
        Ok(())
    }

    fn slice(&mut self) -> Result<()> {
        self.sequence_with(1, |this, present| {
            let sst = this.bits.bits(8)? as u8;
            let sd = present().then(|| this.bits.octets(3)).transpose()?;
            (this.visit)(Field::Slice { sst, sd });
            Ok(())
        })
    }

    fn ran_visible_metrics(&mut self) -> Result<()> {
        self.sequence_with(2, |this, present| {
            for metric in [Field::BufferLevelMetric, Field::PlayoutDelayMetric] {
                if present() && this.bits.extensible_index(1)? == 0 {
                    (this.visit)(metric);
                }
            }
            Ok(())
        })
    }
}
