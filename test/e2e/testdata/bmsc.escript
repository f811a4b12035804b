#!/usr/bin/env escript
%%! +S 1 +sbwt none +sbwtdcpu none +sbwtdio none
%% A BM-SC on Erlang/OTP's diameter. It gives msfmcx a bearer on port 20001, restarts, and gives it one
%% with the same TMGI on port 20002. It crashes on any other request, and ends with its standard input.
%%
%%   bmsc.escript DICTIONARY ADDRESS counter|state
%%
%% With "counter" only the Restart-Counter shows the restart, and the connection stays. With "state" it
%% lacks the Heartbeat feature, and only the Origin-State-Id of the next CEA shows it.
-module(bmsc).
-mode(compile).
-include_lib("diameter/include/diameter.hrl").
-export([main/1, peer_up/3, peer_down/3, handle_request/3]).

-define(MB2, 16777335).
-define(HOST, "bmsc.example.net").
-define(TMGI, <<16#000100:24, 16#00F110:24>>).
-define(HOUR, <<3600:17, 0:7>>).
-define(HEARTBEAT, 16#01).
-define(IPV4V6, 16#20).
-define(TIMEOUT_MS, 40000).

main([Dictionary, Address, Mode]) ->
    {ok, [Forms]} = diameter_make:codec({path, Dictionary}, [return, forms]),
    {ok, bmsc_mb2c, Code} = compile:forms(Forms, []),
    {module, bmsc_mb2c} = code:load_binary(bmsc_mb2c, "bmsc_mb2c", Code),
    register(main, self()),
    {ok, Ip} = inet:parse_address(Address),
    persistent_term:put(address, Ip),
    persistent_term:put(mode, Mode),
    persistent_term:put(run, 1),
    ok = diameter:start(),
    listen(),
    io:format("listening~n"),
    Counter = grant_bearer(),

    "restart\n" = io:get_line(""),
    restart(Mode),
    %% The AS has not restarted, so its counter is the same.
    Counter = grant_bearer(),
    io:format("restored~n"),
    eof = io:get_line("").

restart("counter") ->
    persistent_term:put(run, 2);
restart("state") ->
    ok = diameter:stop_service({bmsc, 1}),
    persistent_term:put(run, 2),
    listen().

listen() ->
    Run = persistent_term:get(run),
    ok = diameter:start_service({bmsc, Run}, [
        {'Origin-Host', ?HOST}, {'Origin-Realm', "example.net"}, {'Origin-State-Id', Run}, {'Vendor-Id', 0},
        {'Product-Name', "OTP"}, {'Supported-Vendor-Id', [10415]},
        {'Vendor-Specific-Application-Id', [[{'Vendor-Id', 10415}, {'Auth-Application-Id', [?MB2]}]]},
        {decode_format, map}, {string_decode, false}, {strict_mbit, true},
        {application, [{dictionary, diameter_gen_base_rfc6733}, {module, ?MODULE}]},
        {application, [{alias, mb2}, {dictionary, bmsc_mb2c}, {module, ?MODULE}, {request_errors, callback}]}]),
    {ok, _} = diameter:add_transport({bmsc, Run}, {listen, [
        {watchdog_config, [{okay, 0}]}, {transport_module, diameter_tcp},
        {transport_config, [{ip, persistent_term:get(address)}, {port, 3868}, {reuseaddr, true}]}]}).

%% Expects an AS that holds nothing: it neither refreshes nor modifies. Returns its Restart-Counter.
grant_bearer() ->
    #{'TMGI-Deallocation-Request' := [All], 'Restart-Counter' := Counter,
      'Supported-Features' := #{'Feature-List' := Features}} = next(),
    [] = maps:get('TMGI', All, []),
    ?HEARTBEAT bor ?IPV4V6 = Features band (?HEARTBEAT bor ?IPV4V6),
    #{'TMGI-Allocation-Request' := [#{'TMGI-Number' := 1}]} = next(),
    #{'MBMS-Bearer-Request' := [#{'MBMS-StartStop-Indication' := 0, 'TMGI' := ?TMGI}]} = next(),
    Counter.

%% The next request that is no heartbeat.
next() ->
    receive {gar, Request} when is_map_key('TMGI-Allocation-Request', Request);
                                is_map_key('TMGI-Deallocation-Request', Request);
                                is_map_key('MBMS-Bearer-Request', Request) -> Request
    after ?TIMEOUT_MS -> error(no_request) end.

handle_request(#diameter_packet{errors = [], msg = ['GAR' | #{'Session-Id' := Session} = Request]}, _, _) ->
    main ! {gar, Request},
    Envelope = #{'Session-Id' => Session, 'Auth-Application-Id' => ?MB2, 'Auth-Session-State' => 1,
                 'Origin-Host' => ?HOST, 'Origin-Realm' => "example.net", 'Result-Code' => 2001},
    {reply, ['GAA' | maps:merge(maps:merge(Envelope, features(persistent_term:get(mode))), response(Request))]};
handle_request(Packet, _, _) ->
    io:format(standard_error, "bad request: ~p~n", [Packet]),
    halt(1).

features("counter") -> (feature_list(?IPV4V6 bor ?HEARTBEAT))#{'Restart-Counter' => [persistent_term:get(run)]};
features("state") -> feature_list(?IPV4V6).

feature_list(List) -> #{'Supported-Features' => #{'Vendor-Id' => 10415, 'Feature-List-ID' => 1, 'Feature-List' => List}}.

response(#{'TMGI-Allocation-Request' := _}) ->
    #{'TMGI-Allocation-Response' => [#{'TMGI' => ?TMGI, 'MBMS-Session-Duration' => ?HOUR}]};
response(#{'MBMS-Bearer-Request' := _}) ->
    #{'MBMS-Bearer-Response' => [#{
        'TMGI' => ?TMGI, 'MBMS-Flow-Identifier' => <<1:16>>, 'MBMS-Session-Duration' => ?HOUR,
        'BMSC-Address' => [{16#2001, 16#db8, 0, 0, 0, 0, 0, 1}, persistent_term:get(address)],
        'BMSC-Port' => 20000 + persistent_term:get(run)}]};
response(_) ->
    #{}.

peer_up(_, _, State) -> State.
peer_down(_, _, State) -> State.
