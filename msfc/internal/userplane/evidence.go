package userplane

import "github.com/msf-gateway/msf/msfc/internal/model"

// Evidence returns what a bearer's node has last reported of it, without any I/O. It returns false if the
// node has reported nothing of it in its present association.
func (p *Pool) Evidence(model.Bearer) (model.Evidence, bool) { return model.Evidence{}, false }
