package usage

// elementNames holds the names and values that differ between the MBMS and the MBS body.
type elementNames struct {
	namespace   string
	root        string
	listening   string
	tmgi        string
	suspension  string
	suspending  string
	count       string
	suspended   string
	others      string
	rohc        string
	defaultKey  string
	explicitKey string
}

func (f Form) elementNames() elementNames {
	if f == MBS {
		return elementNames{
			namespace:   "urn:3gpp:ns:mcpttMbsUsage:1.0",
			root:        "mcptt-mbs-usage-info",
			listening:   "mbs-listening-status",
			tmgi:        "mbs-session-id",
			suspension:  "mbs-session-de-announcement-status",
			suspending:  "deleting",
			count:       "number-of-reported-sessions",
			suspended:   "deleted-mbs-session-id",
			others:      "other-mbs-session-id",
			rohc:        "mcptt-mbs-rohc",
			defaultKey:  "mbs-defaultMuSiK-download",
			explicitKey: "mbs-explicitMuSiK-download",
		}
	}
	return elementNames{
		namespace:   "urn:3gpp:ns:mcpttMbmsUsage:1.0",
		root:        "mcptt-mbms-usage-info",
		listening:   "mbms-listening-status",
		tmgi:        "TMGI",
		suspension:  "mbms-suspension-status",
		suspending:  "suspending",
		count:       "number-of-reported-bearers",
		suspended:   "suspended-TMGI",
		others:      "other-TMGI",
		rohc:        "mcptt-mbms-rohc",
		defaultKey:  "mbms-defaultMuSiK-download",
		explicitKey: "mbms-explicitMuSiK-download",
	}
}

const (
	maxSAIs       = 256 // The packed form counts them in one octet.
	maxAreaOctets = 16
	maxCID        = 16383
	maxQuality    = 5
)
