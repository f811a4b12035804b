package mb2

import (
	"context"
	"errors"

	"github.com/msf-gateway/msf/tmgimap"
)

// Allocate asks for n new TMGIs and refreshes others. If only some were granted, it
// returns those together with a [*RefusedError].
func (c *Client) Allocate(ctx context.Context, n uint32, refresh ...tmgimap.TMGI) (AllocationResponse, error) {
	answer, err := c.Do(ctx, Request{Allocation: &Allocation{Number: n, Refresh: refresh}})
	if err != nil {
		return AllocationResponse{}, err
	}
	if answer.Allocation.Result != AllocationSuccess {
		err = &RefusedError[AllocationResult]{Result: answer.Allocation.Result}
	}
	return *answer.Allocation, err
}

// Deallocate releases TMGIs and ends their bearers. With none it does nothing: to
// release all, give [Client.Do] an empty [Deallocation]. A [*RefusedError] holds the
// bits of every TMGI that failed.
func (c *Client) Deallocate(ctx context.Context, tmgis ...tmgimap.TMGI) error {
	if len(tmgis) == 0 {
		return nil
	}
	answer, err := c.Do(ctx, Request{Deallocation: &Deallocation{TMGIs: tmgis}})
	if err != nil {
		return err
	}
	var refused DeallocationResult
	for _, r := range answer.Deallocations {
		refused |= r.Result &^ DeallocationSuccess
	}
	if refused != 0 {
		return &RefusedError[DeallocationResult]{Result: refused}
	}
	return nil
}

// Activate starts a bearer, whatever r.Action says. Without an error, the response
// has a TMGI, a Flow and an Address. A refusal is a [*RefusedError].
func (c *Client) Activate(ctx context.Context, r BearerRequest) (BearerResponse, error) {
	r.Action = Start
	response, err := c.doBearer(ctx, r)
	if err != nil {
		return response, err
	}
	if !response.TMGI.IsValid() || response.Flow == nil || !response.Address.IsValid() {
		return response, errors.New("mb2: the answer lacks the bearer's TMGI, flow or address")
	}
	return response, nil
}

// Modify changes a bearer, whatever r.Action says. A refusal is a [*RefusedError].
func (c *Client) Modify(ctx context.Context, r BearerRequest) (BearerResponse, error) {
	r.Action = Update
	return c.doBearer(ctx, r)
}

// Deactivate ends a bearer. A refusal is a [*RefusedError].
func (c *Client) Deactivate(ctx context.Context, tmgi tmgimap.TMGI, flow uint16) error {
	_, err := c.doBearer(ctx, BearerRequest{Action: Stop, TMGI: tmgi, Flow: &flow})
	return err
}

func (c *Client) doBearer(ctx context.Context, r BearerRequest) (BearerResponse, error) {
	answer, err := c.Do(ctx, Request{Bearers: []BearerRequest{r}})
	if err != nil {
		return BearerResponse{}, err
	}
	response := answer.Bearers[0]
	if response.Result&BearerSuccess == 0 {
		return response, &RefusedError[BearerResult]{Result: response.Result}
	}
	return response, nil
}
