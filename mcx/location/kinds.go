package location

import "slices"

// Kind is a kind of [Trigger]. Its value is the name of its element in the prose of TS 24.379 F.3.3.
type Kind string

// The kinds.
const (
	AnyCell           Kind = "AnyCellChange"
	EnterCell         Kind = "EnterSpecificCell"
	ExitCell          Kind = "ExitSpecificCell"
	AnyTrackingArea   Kind = "AnyTrackingAreaChange"
	EnterTrackingArea Kind = "EnterSpecificTrackingArea"
	ExitTrackingArea  Kind = "ExitSpecificTrackingArea"
	AnyPLMN           Kind = "AnyPlmnChange"
	EnterPLMN         Kind = "EnterSpecificPlmn"
	ExitPLMN          Kind = "ExitSpecificPlmn"
	AnySAI            Kind = "AnyMbmsSaChange"
	EnterSAI          Kind = "EnterSpecificMbmsSa"
	ExitSAI           Kind = "ExitSpecificMbmsSa"
	AnyMBSFNArea      Kind = "AnyMbsfnAreaChange"
	EnterMBSFNArea    Kind = "EnterSpecificMbsfnArea"
	ExitMBSFNArea     Kind = "ExitSpecificMbsfnArea"
	Periodic          Kind = "PeriodicReport"
	Distance          Kind = "TravelledDistance"
	LogOn             Kind = "InitialLogOn"
	GroupCall         Kind = "GroupCallNonEmergency"
	PrivateCall       Kind = "PrivateCallNonEmergency"
	Configured        Kind = "LocationConfigurationReceived"
	AnyArea           Kind = "AnyAreaChange"
	EnterArea         Kind = "EnterSpecificArea"
	ExitArea          Kind = "ExitSpecificAreaType" // So the specification spells it.
	AnyRAT            Kind = "AnyRatTypeChange"
)

// elementName returns the name that the schema has for the kind.
func (k Kind) elementName() string {
	if k == EnterArea {
		return "EnterSpecificAreaType"
	}
	return string(k)
}

// maxOccurs returns how many triggers of the kind the schema allows in their parent.
func (k Kind) maxOccurs() int {
	switch k {
	case AnyMBSFNArea:
		return 0
	case EnterCell, ExitCell, EnterTrackingArea, ExitTrackingArea, EnterPLMN, ExitPLMN:
		return maxCount
	}
	return 1
}

// triggerFamily is the kinds of trigger that share a parent element.
type triggerFamily struct {
	// parent is empty for the kinds that are children of TriggeringCriteria itself.
	parent string
	// The schema demands the parent if isRequired is set, and has it in anyExt if isExtension is.
	isRequired, isExtension bool
	withoutValue            []Kind
	// The value of these kinds is an area if hasArea is set, or a number from low to high if high
	// is set. Otherwise it is a place with placeBits binary digits.
	withValue []Kind
	hasArea   bool
	low, high uint32
	placeBits int
}

func (f triggerFamily) hasNumber() bool { return f.high > 0 }

func (f triggerFamily) kinds() []Kind { return slices.Concat(f.withoutValue, f.withValue) }

const (
	cellBits = 28
	maxCount = 1<<31 - 1
)

// triggerFamilies lists the families in the order of the schema.
func triggerFamilies() []triggerFamily {
	return []triggerFamily{{
		parent:       "CellChange",
		withoutValue: []Kind{AnyCell},
		withValue:    []Kind{EnterCell, ExitCell},
		placeBits:    cellBits,
	}, {
		parent:       "TrackingAreaChange",
		withoutValue: []Kind{AnyTrackingArea},
		withValue:    []Kind{EnterTrackingArea, ExitTrackingArea},
		placeBits:    16,
	}, {
		parent:       "PlmnChange",
		withoutValue: []Kind{AnyPLMN},
		withValue:    []Kind{EnterPLMN, ExitPLMN},
	}, {
		parent:       "MbmsSaChange",
		withoutValue: []Kind{AnySAI},
		withValue:    []Kind{EnterSAI, ExitSAI},
		high:         65535,
	}, {
		parent:       "MbsfnAreaChange",
		withoutValue: []Kind{AnyMBSFNArea},
		withValue:    []Kind{EnterMBSFNArea, ExitMBSFNArea},
		high:         255,
	}, {
		withValue: []Kind{Periodic, Distance},
		low:       1,
		high:      maxCount,
	}, {
		parent:       "McpttSignallingEvent",
		withoutValue: []Kind{LogOn, GroupCall, PrivateCall, Configured},
	}, {
		parent:       "GeographicalAreaChange",
		withoutValue: []Kind{AnyArea},
		withValue:    []Kind{EnterArea, ExitArea},
		hasArea:      true,
		isRequired:   true,
	}, {
		parent:       "RatTypeChange",
		withoutValue: []Kind{AnyRAT},
		isExtension:  true,
	}}
}
