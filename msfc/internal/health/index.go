package health

import (
	"cmp"
	"slices"
	"unique"

	"github.com/tidwall/btree"

	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

// idSet holds IDs in their order. A TMGI itself is the ID with the flow 0.
type idSet struct{ *btree.BTreeG[model.ID] }

func newIDSet() idSet {
	less := func(a, b model.ID) bool { return a.Compare(b) < 0 }
	return idSet{BTreeG: btree.NewBTreeGOptions(less, btree.Options{NoLocks: true})}
}

// index holds each TMGI and bearer as it was last assessed.
type index struct {
	tmgis       map[tmgimap.TMGI]indexedTMGI
	tmgiClasses map[tmgiClass]idSet
	classes     map[string]*class
	// keyBuffer saves an allocation for each bearer that is assessed.
	keyBuffer []byte
}

// tmgiClass is all that TMGIs are filtered by. It is zero for a TMGI that is free.
type tmgiClass struct {
	owner         model.Owner
	hasLiveBearer bool
}

type indexedTMGI struct {
	tmgiClass
	// bearers are sorted by flow.
	bearers []member
}

// member is a bearer's place in the index.
type member struct {
	flow  uint16
	class *class
	area  unique.Handle[area.Share]
}

func newIndex() index {
	return index{
		tmgis:       map[tmgimap.TMGI]indexedTMGI{},
		tmgiClasses: map[tmgiClass]idSet{},
		classes:     map[string]*class{},
	}
}

// intern returns the index's class with the properties of c, which it adds if need be.
func (x *index) intern(c *class) *class {
	x.keyBuffer = c.appendKey(x.keyBuffer[:0])
	known := x.classes[string(x.keyBuffer)]
	if known != nil {
		return known
	}
	added := *c
	added.key = string(x.keyBuffer)
	added.members = newIDSet()
	added.byArea = map[area.Share]idSet{}
	x.classes[added.key] = &added
	return &added
}

// replace gives a TMGI another owner and other bearers. With no owner, it removes the TMGI.
func (x *index) replace(tmgi tmgimap.TMGI, next indexedTMGI) {
	last := x.tmgis[tmgi]
	if last.tmgiClass != next.tmgiClass {
		x.moveTMGI(model.ID{TMGI: tmgi}, last.tmgiClass, next.tmgiClass)
	}
	for _, m := range last.bearers {
		if next.member(m.flow) != m {
			m.leave(tmgi)
		}
	}
	for _, m := range next.bearers {
		if last.member(m.flow) != m {
			m.join(tmgi)
		}
	}
	// This comes last, since one bearer may have left the class that another has joined.
	for _, m := range last.bearers {
		if m.class.members.Len() == 0 {
			delete(x.classes, m.class.key)
		}
	}

	if next.owner == "" {
		delete(x.tmgis, tmgi)
	} else {
		x.tmgis[tmgi] = next
	}
}

func (x *index) moveTMGI(id model.ID, from, to tmgiClass) {
	if from.owner != "" {
		x.tmgiClasses[from].Delete(id)
		if x.tmgiClasses[from].Len() == 0 {
			delete(x.tmgiClasses, from)
		}
	}
	if to.owner == "" {
		return
	}
	if _, exists := x.tmgiClasses[to]; !exists {
		x.tmgiClasses[to] = newIDSet()
	}
	x.tmgiClasses[to].Set(id)
}

// member returns the zero member for a flow that the TMGI lacks.
func (t indexedTMGI) member(flow uint16) member {
	byFlow := func(m member, flow uint16) int { return cmp.Compare(m.flow, flow) }
	i, found := slices.BinarySearchFunc(t.bearers, flow, byFlow)
	if !found {
		return member{}
	}
	return t.bearers[i]
}

func (m member) join(tmgi tmgimap.TMGI) {
	id := model.ID{TMGI: tmgi, Flow: m.flow}
	m.class.members.Set(id)
	inArea, exists := m.class.byArea[m.area.Value()]
	if !exists {
		inArea = newIDSet()
		m.class.byArea[m.area.Value()] = inArea
	}
	inArea.Set(id)
}

func (m member) leave(tmgi tmgimap.TMGI) {
	id := model.ID{TMGI: tmgi, Flow: m.flow}
	m.class.members.Delete(id)
	inArea := m.class.byArea[m.area.Value()]
	inArea.Delete(id)
	if inArea.Len() == 0 {
		delete(m.class.byArea, m.area.Value())
	}
}
