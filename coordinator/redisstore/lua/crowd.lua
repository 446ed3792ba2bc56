-- The crowd keeps a large fleet's rows out of the records, so that a round need not read them.
--
-- A member of the crowd has its rows in the hash ROWS. In each record, the calls of all members
-- with one setting are added up in a summary row, which an older release takes for one large
-- instance. The sums in ROWS are the originals, and each round copies them to its records.
--
-- A member has a row of its own in a record only as a seat: a row that holds no calls. It has
-- one while it is at the front of a line (crowd_line.lua), and in the fleet while it has tasks,
-- since an older release takes an instance without a row for dead.
--
-- The crowd exists while the fleet has a summary row. Without one, its keys are leftovers.
--
--   ROWS   hash: state; 's' pool = the sums; 'r' pool, ID = a row. The fleet's pool is NO_KEY.
--   ORDER  sorted by text: 'm' ID for each member; 'h' ID if it holds slots; 'w' pool, line, place
--
-- Each script that links this file declares both keys.

local crowd = {ROWS = sub(KEYS[1], 1, -6) .. 'crowd', ORDER = sub(KEYS[1], 1, -6) .. 'crowd:order'}
do
  local ROWS, ORDER = crowd.ROWS, crowd.ORDER
  local HEAD, HEAD_SIZE = '<c8Bdddc8', 41
  local SUM, SUM_SIZE = '<IBIIIIIIIII', 41
  local ROW, ROW_SIZE = '<IBBddc8c32c18IIIIIIIIIBddB', 134 -- in the fleet, the keys of its pools follow
  local NO_LINE = string.rep('\0', 18)

  -- A group is the sums of one pool or of the fleet, and its record if that is loaded.
  local groups = {}

  local function emptySum(key)
    return {
      held = {0, 0, 0}, guessed = key == NO_KEY and {0, 0, 0} or nil, queued = 0, demand = 0, limit = 0, guess = false,
      members = 0, active = 0, seq = 0, expires = crowd.expires, place = NOWHERE,
    }
  end

  local function groupOf(key)
    if groups[key] then return groups[key] end
    local data, sums = call('HGET', ROWS, 's' .. key) or '', {}
    if #data % SUM_SIZE ~= 0 then data, crowd.damaged = '', true end
    for at = 1, #data, SUM_SIZE do
      local s, limit, guess, h1, h2, h3, g1, g2, g3, queued, members, active = emptySum(key), unpack(SUM, data, at)
      s.limit, s.guess, s.queued, s.members, s.active = limit, guess == 1, queued, members, active
      s.held, s.guessed = {h1, h2, h3}, s.guessed and {g1, g2, g3}
      sums[#sums + 1] = s
    end
    groups[key] = {key = key, sums = sums, data = data}
    return groups[key]
  end

  local function saveGroup(group)
    local data = ''
    for _, s in ipairs(group.sums) do
      local h, g = s.held, s.guessed or s.held
      if s.members == 0 then s.limit = 0 end
      if s.members > 0 or group.key == NO_KEY then -- see addSum
        data = data .. pack(SUM, s.limit, s.guess and 1 or 0, h[1], h[2], h[3], g[1], g[2], g[3], s.queued, s.members, s.active)
      end
    end
    if data == group.data then return end
    if data == '' then call('HDEL', ROWS, 's' .. group.key) else call('HSET', ROWS, 's' .. group.key, data) end
  end

  -- show puts the k'th sum of a group in its record.
  local function show(group, k)
    local s = group.sums[k]
    s.id = summaryID(k)
    put(group.record, s)
    tally(group.record, s, 1)
  end

  -- addSum gives a group one more sum. An older release drops a pool's row whose ID is not
  -- in the fleet, so the fleet keeps as many as any pool has had.
  local function addSum(group)
    local k, ofFleet = #group.sums + 1, groups[NO_KEY]
    group.sums[k] = emptySum(group.key)
    if group.record then show(group, k) end
    if k > #ofFleet.sums then addSum(ofFleet) end
    return group.sums[k]
  end

  -- sumFor returns the sum for a row's setting.
  local function sumFor(group, r)
    local guess, spare = r.guess == true, nil
    for _, s in ipairs(group.sums) do
      if s.members == 0 then spare = spare or s elseif s.limit == r.limit and s.guess == guess then return s end
    end
    spare = spare or addSum(group)
    spare.limit, spare.guess = r.limit, guess
    return spare
  end

  -- book adds a row to its group's sums, or takes it off.
  local function book(group, r, sign)
    local s, held = sumFor(group, r), r.held
    tally(s, r, sign)
    s.members, s.queued = s.members + sign, s.queued + sign * r.queued
    if held[1] + held[2] + held[3] + r.queued + (r.demand or 0) > 0 then s.active = s.active + sign end
    if min(s.members, s.active, s.held[1], s.held[2], s.held[3]) < 0 then crowd.damaged = true end
  end

  -- takeSummaries removes a record's summary rows, and returns the first.
  local function takeSummaries(record)
    local first = take(record, summaryID(1))
    local s, k = first, 1
    while s do
      tally(record, s, -1)
      k = k + 1
      s = take(record, summaryID(k))
    end
    return first
  end

  -- attach brings the summary rows of a record up to date.
  function crowd.attach(record, key)
    takeSummaries(record)
    if not crowd.head then return end
    local group = groupOf(key)
    group.record, record.group, record.crowded = record, group, #group.sums > 0
    for k = 1, #group.sums do show(group, k) end
  end

  -- open finds out whether a fleet has a crowd, and attaches it. One that has lost either
  -- of its keys is given up, like any damaged state.
  function crowd.open(fleet)
    local summary = takeSummaries(fleet)
    if not summary then return end
    local data, entries = fetch(ROWS), callAnyType('ZCARD', ORDER)
    if not data or #data ~= HEAD_SIZE or type(entries) ~= 'number' or entries == 0 then
      fleet.repaired = true
      return noteChange(fleet)
    end
    local _, _, holdersSwept, swept, renewed, cursor = unpack(HEAD, data)
    crowd.head = {data = data, holdersSwept = holdersSwept, swept = swept, renewed = renewed, cursor = cursor}
    crowd.expires = summary.expires
    crowd.attach(fleet, NO_KEY)
    if #fleet.group.sums == 0 then crowd.damaged = true end
  end

  local function found(fleet)
    call('DEL', ROWS, ORDER)
    crowd.head, crowd.expires = {holdersSwept = fleet.now, swept = fleet.now, renewed = 0, cursor = NO_KEY}, 0
    crowd.attach(fleet, NO_KEY)
  end

  -- members returns the size of the crowd.
  function crowd.members()
    local n = 0
    for _, s in ipairs(crowd.head and groups[NO_KEY].sums or {}) do n = n + s.members end
    return n
  end

  -- fleetSize counts the instances in a round. Those with a seat count twice.
  function crowd.fleetSize(fleet)
    return 1 + #fleet.rows + (crowd.head and crowd.members() - #fleet.group.sums or 0)
  end

  -- owns reports whether a row of the fleet is a summary or a seat.
  function crowd.owns(r)
    return crowd.head and r.seq == 0
  end

  function crowd.has(id)
    return crowd.head and call('HEXISTS', ROWS, 'r' .. NO_KEY .. id) == 1
  end

  -- find returns a member's row in a pool or in the fleet, or nil.
  function crowd.find(key, id)
    local data = crowd.head and call('HGET', ROWS, 'r' .. key .. id)
    if not data then return nil end
    if #data < ROW_SIZE or (#data - ROW_SIZE) % 8 ~= 0 then
      crowd.damaged = true
      return nil
    end
    local waiting, priority, parked, due, ticket, pool, cost, line, h1, h2, h3, g1, g2, g3, demand, queued, limit, guess, seq, expires,
      leaving = unpack(ROW, data)
    local r = {id = id, held = {h1, h2, h3}, queued = queued, limit = limit, place = NOWHERE}
    if key == NO_KEY then
      r.guessed, r.demand, r.guess, r.seq, r.expires = {g1, g2, g3}, demand, guess == 1, seq, expires
      r.member, r.leaving, r.holder, r.pools = true, leaving == 1, h1 + h2 + h3 > 0, sub(data, ROW_SIZE + 1)
    end
    if waiting > 0 then
      r.place = {waiting = waiting, priority = priority, parked = parked == 1, due = due, ticket = ticket, pool = pool, cost = cost, line = line}
      r.entry = crowd.entryOf(key, r)
    end
    return r
  end

  local function write(key, r)
    local p, h, g = r.place, r.held, r.guessed or r.held
    call('HSET', ROWS, 'r' .. key .. r.id, pack(ROW, p.waiting, p.priority, p.parked and 1 or 0, p.due, p.ticket, p.pool or key,
      p.cost or NO_COST, p.line or NO_LINE, h[1], h[2], h[3], g[1], g[2], g[3], r.demand or 0, r.queued, r.limit, r.guess and 1 or 0,
      r.seq or 0, r.expires or 0, r.leaving and 1 or 0) .. (r.pools or ''))
  end

  -- entryOf returns a waiting member's entry in ORDER. The line is its first LINE_SIZE bytes.
  -- A pool has a line for each kind of waiter (see crowd.lineOf), and the fleet for each total.
  crowd.LINE_SIZE = 27
  function crowd.entryOf(key, r)
    local place = r.place
    local line = key == NO_KEY and pack('>IB', r.limit, r.guess and 1 or 0) .. sub(NO_LINE, 6) or place.line or NO_LINE
    return 'w' .. key .. line .. pack('>Bd', 255 - place.priority, place.ticket) .. r.id
  end

  -- seat gives a member a row in a record that holds no calls, and returns it.
  function crowd.seat(record, r, place)
    local seat = {
      id = r.id, held = {0, 0, 0}, guessed = r.guessed and {0, 0, 0}, demand = r.demand and 0, queued = 0,
      limit = r.limit, guess = r.guess, seq = 0, expires = r.expires, place = place,
    }
    if r.expires then record.expiry = min(record.expiry, r.expires) end
    put(record, seat)
    return seat
  end

  -- recall takes an instance's row out of a record, given any that it has in the crowd.
  function crowd.recall(record, id, own)
    local stored = take(record, id)
    if not own then return stored end
    book(record.group, own, -1)
    if own.entry then call('ZREM', ORDER, own.entry) end
    own.seated = stored ~= nil
    if stored and stored.place.waiting > 0 then -- others may have woken it
      stored.place.line, own.place = own.place.line, stored.place
    end
    return own
  end

  -- enroll decides whether the round's instance is to join the crowd, or to leave it. It joins
  -- only while it holds no slots, since an older release would drop those from its pools.
  function crowd.enroll(fleet)
    local me, size = fleet.me, crowd.fleetSize(fleet)
    if me.member then
      me.leaving = me.leaving or size <= largeFleet / 2
    elseif size > largeFleet and me.held[1] + me.held[2] + me.held[3] == 0 then
      if not crowd.head then found(fleet) end
      me.member, me.seated, me.pools = true, true, ''
      if call('ZADD', ORDER, 0, 'm' .. me.id) == 0 then crowd.damaged = true end -- its row is lost
    end
    me.inCrowd = me.member and not me.leaving
  end

  -- stow writes a member's row and books it. It reports whether the member is at the front of a line.
  local function stow(record, r)
    local group = record.group
    book(group, r, 1)
    write(group.key, r)
    if r.place.waiting == 0 then return false end
    local entry = crowd.entryOf(group.key, r)
    call('ZADD', ORDER, 0, entry)
    return not crowd.depthOf(entry)
  end

  -- findInPool is find for the round's instance, which knows where it has rows.
  function crowd.findInPool(key, me)
    if not (me.member and locate(me.pools, 1, 8, key)) then return nil end
    local r = crowd.find(key, me.id)
    if not r then crowd.damaged = true end
    return r
  end

  -- putInPool is put for the round's instance, whose row in the fleet is me. It drops a row of no use.
  function crowd.putInPool(pool, key, me)
    local r, at = pool.me, me.member and locate(me.pools, 1, 8, key)
    local needed = r.held[1] + r.held[2] + r.held[3] + r.queued + r.place.waiting > 0
    if needed and me.inCrowd then
      if not at then me.pools = me.pools .. key end
      if stow(pool, r) then crowd.seat(pool, r, r.place) end
      return
    end
    if at then
      me.pools = sub(me.pools, 1, at - 1) .. sub(me.pools, at + 8)
      call('HDEL', ROWS, 'r' .. key .. r.id)
    end
    if needed then put(pool, r) end
  end

  local function hasTasks(id)
    for _, index in ipairs({'pending', 'claims'}) do
      local n = callAnyType('ZLEXCOUNT', sub(KEYS[1], 1, -6) .. index, '[' .. id, '(' .. id .. string.rep('\255', 8))
      if n ~= 0 then return true end
    end
    return false
  end

  local function unlist(id)
    call('HDEL', ROWS, 'r' .. NO_KEY .. id)
    call('ZREM', ORDER, 'm' .. id, 'h' .. id)
  end

  -- putInFleet is put for the round's instance. A member that is leaving moves its rows to
  -- the pools first, and has a seat meanwhile.
  function crowd.putInFleet(fleet)
    local me = fleet.me
    fleet.me = nil
    if me.leaving and me.pools == '' then
      unlist(me.id)
      me.member = false
    end
    if not me.member then return put(fleet, me) end

    local holds = me.held[1] + me.held[2] + me.held[3] > 0
    if holds and not me.holder then call('ZADD', ORDER, 0, 'h' .. me.id) end
    if me.holder and not holds then call('ZREM', ORDER, 'h' .. me.id) end
    crowd.expires = max(crowd.expires, me.expires)
    if stow(fleet, me) then
      crowd.seat(fleet, me, me.place)
    elseif me.leaving or (me.seated and hasTasks(me.id)) then
      crowd.seat(fleet, me, NOWHERE)
    end
  end

  -- seatForTasks gives an instance a seat in the fleet, if it is a member and has none.
  function crowd.seatForTasks(id)
    if callAnyType('HEXISTS', ROWS, 'r' .. NO_KEY .. id) ~= 1 then return end
    local fleet = loadFleet()
    crowd.open(fleet)
    local r = not search(fleet, id) and crowd.find(NO_KEY, id)
    if not r then return end
    crowd.seat(fleet, r, NOWHERE)
    saveFleet(fleet)
  end

  local function dropRow(key, r)
    local group = groupOf(key)
    book(group, r, -1)
    if group.record then tally(group.record, r, -1) end
    if r.entry then call('ZREM', ORDER, r.entry) end
  end

  -- drop takes a member out of the crowd, given its row in the fleet. Its seats in pools go
  -- when those notice the change.
  function crowd.drop(fleet, r)
    for at = 1, #r.pools, 8 do
      local key = sub(r.pools, at, at + 7)
      local inPool = crowd.find(key, r.id)
      if inPool then dropRow(key, inPool) end
      call('HDEL', ROWS, 'r' .. key .. r.id)
    end
    dropRow(NO_KEY, r)
    unlist(r.id)
    if take(fleet, r.id) or r.pools ~= '' then noteChange(fleet) end
  end

  -- save writes what has changed of the crowd, or ends it. It comes before saveFleet.
  function crowd.save(fleet)
    local head = crowd.head
    if not head then return end
    if crowd.damaged or crowd.members() == 0 then
      call('DEL', ROWS, ORDER)
      fleet.repaired = fleet.repaired or crowd.damaged
      keep(fleet, function(r) return not r.members end)
      return noteChange(fleet)
    end
    for _, group in pairs(groups) do saveGroup(group) end
    for _, s in ipairs(fleet.group.sums) do s.expires = crowd.expires end

    local renew = math.abs(wall - head.renewed) > MINUTE
    local data = pack(HEAD, MARK, FORMAT, head.holdersSwept, head.swept, renew and wall or head.renewed, head.cursor)
    if data ~= head.data then call('HSET', ROWS, 'state', data) end
    if renew then
      expire(ROWS, slack(fleet))
      expire(ORDER, slack(fleet))
    end
  end

  -- depthOf returns how many are before an entry in its line, or nil if it is at the front.
  crowd.FRONT = 16 -- as in ledger
  function crowd.depthOf(entry)
    local depth = call('ZLEXCOUNT', ORDER, '[' .. sub(entry, 1, crowd.LINE_SIZE), '(' .. entry)
    return depth >= crowd.FRONT and depth or nil
  end
end
