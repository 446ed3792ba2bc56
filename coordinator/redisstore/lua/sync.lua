-- One round: the twin of ledger.go and turn.go in internal/store/ledger.

local SWEEP_EVERY, CRITICAL = 100e3, 4
local CLEAR, PAUSED, POOL_FULL, BUCKET_DRY, FLEET_FULL = 0, 1, 2, 3, 4

-- digest sums up what in a row bears on whose turn it is, so that comparing two
-- does what ledger's changed does. Only the earlier one is given now.
local function digest(r, now)
  local h, g, p = r.held, r.guessed or r.held, r.place
  return pack('<IIIIIIIIIBdBB', h[1], h[2], h[3], g[1], g[2], g[3], r.demand or 0, r.limit, p.waiting, p.priority, p.ticket,
    p.due < 0 and 1 or 0, now and p.parked and now >= p.due and 1 or 0)
end

-- All records are read before any is written, so one of a newer format fails the whole round.
local fleet, pools = loadFleet(), {}
for i = FIRST_POOL, #KEYS do pools[#pools + 1] = loadPool(KEYS[i], fleet) end
if fleet.data == '' then saveFleet(fleet) end -- clears a key of the wrong type

local id, firstSeq, longest, timeout, poll = unpack(INSTANCE, ARGV[2])
local requests = (#ARGV - 2) / 3
local lastSeq = firstSeq + requests - 1
local known = search(fleet, id)
if known and lastSeq < row(fleet, known).seq then return '' end

advance(fleet, longest)
if fleet.now > fleet.expiry then
  fleet.expiry = math.huge
  dismiss(fleet, function(r)
    if r.expires < fleet.now then return false end
    fleet.expiry = min(fleet.expiry, r.expires)
    return true
  end)
end

crowd.open(fleet)
local inFleet = crowd.find(NO_KEY, id)
if inFleet and lastSeq < inFleet.seq then return '' end
inFleet = crowd.recall(fleet, id, inFleet)
local joined = not inFleet
inFleet = inFleet or {id = id, held = {0, 0, 0}, guessed = {0, 0, 0}, limit = 0, seq = 0, place = NOWHERE}
local applied, wasInFleet = inFleet.seq, digest(inFleet, fleet.now)
fleet.me = inFleet
do
  local h1, h2, h3, g1, g2, g3, queued, reported = select(6, unpack(INSTANCE, ARGV[2]))
  inFleet.seq, inFleet.expires, inFleet.queued, inFleet.demand = lastSeq, fleet.now + timeout, queued, reported
  hold(fleet.held, inFleet.held, h1, h2, h3)
  hold(fleet.guessed, inFleet.guessed, g1, g2, g3)
end
fleet.expiry = min(fleet.expiry, inFleet.expires)
if timeout > fleet.timeout then fleet.timeout, fleet.renewed = timeout, 0 end
crowd.enroll(fleet)

-- The request in progress, and its result.
local request, key, cap, guess, capOfAll, p1, p2, p3, poolQueued, version, newVersion, limit, poolCap, lowPriorityLimit,
  lowPriorityTotal, lifted, paused, refused, waiting, asked, quotas, settlements, observations, firstDemand
local pool, inPool, poolGate, fleetGate
local planned -- the buckets of its plan
local granted, obstacle, dry, wait, soonest, behind
local keptPlace -- the one from before the request, while all that it is granted overtakes the call in line

-- sweep drops dead instances, if that is due, and reports whether there were any.
local function sweep()
  if fleet.now < fleet.swept + SWEEP_EVERY then return false end
  fleet.swept = fleet.now
  forget(fleetGate)
  local inCrowd = crowd.sweep(fleet)
  return dismiss(fleet, function(r) return crowd.owns(r) or survives(r.id, id) end) or inCrowd
end

-- totalApplies reports whether an instance's total binds its calls in the pool.
local function totalApplies(r)
  return r.limit > 0 and not (r.guess and lifted == 1)
end

-- wakeFleet wakes the parked instances to which a free slot of the total falls.
local function wakeFleet()
  for _, guessed in ipairs({false, true}) do
    if inFleet.place.parked and inFleet.guess == guessed or anyParked(fleet, guessed) then
      local gate = {record = fleet, limit = NO_CAP, lowPriorityLimit = 0, guessed = guessed}
      if guessed == fleetGate.guessed then gate.bySetting = fleetGate.bySetting end
      allocate(gate, function(r)
        if r.place.parked and (r ~= inFleet or r.place.pool ~= key) then
          r.at, r.place.parked, r.place.due = nil, false, fleet.now
          notify(r.id, r.place.pool)
        end
      end)
    end
  end
end

local function fleetPlace(place)
  return {waiting = place.waiting, priority = place.priority, parked = false, due = fleet.now, ticket = place.ticket, pool = key}
end

-- aheadForSetting lists the claims of those before this instance that wait for a setting's bucket.
local function aheadForSetting(b)
  local ahead = {}
  for i = 1, #pool.rows do
    local r = row(pool, i)
    local place = r.place
    if place.waiting == 0 or not before(place, inPool.place) then break end
    if place.due < 0 and -place.due % 256 == b.id and pool.now <= GRACE - place.due then
      ahead[#ahead + 1] = {id = r.id, place = place, calls = 1}
    end
  end
  return ahead
end

-- checkBuckets looks at the buckets of settings or, given the claims of those ahead in the
-- pool's line, at the others. It puts the one with the longest wait, if any, in the result.
local function checkBuckets(demand, aheadInLine)
  for _, b in ipairs(planned) do
    if not b.quota.waived and (b.id >= FIRST_SETTING) == (aheadInLine == nil) then
      local ahead = aheadInLine or demand.hasTotal and {} or aheadForSetting(b)
      if not aheadInLine then claims.pass(b, demand, ahead) end
      local lack = claims.waitFor(pool, b, demand, ahead)
      if lack > wait then
        dry, wait, soonest = b, lack, shortfall(b, pool.now, 0, demand.cost[b.unit + 1] + b.quota.reserve)
        behind = next(demand.passed) ~= nil or #ahead > 0 and ahead[#ahead].place.priority == demand.priority
      end
    end
  end
end

-- roomForAll reports whether a demand would fit after as many more like it. A member that is far
-- back then need not wait for those ahead to be woken, which happens only a front at a time.
local function roomForAll(demand, ahead)
  for _, b in ipairs(planned) do
    local cost = demand.cost[b.unit + 1]
    if not b.quota.waived and shortfall(b, pool.now, ahead * cost, cost + b.quota.reserve) > 0 then return false end
  end
  return pool.now >= paused and hasFreeSlot(poolGate, ahead) and (not totalApplies(inFleet) or hasFreeSlot(fleetGate, ahead))
end

-- obstacleFarBack returns what the front of the line waits for, for a member that is behind it.
local function obstacleFarBack(demand)
  local capped = totalApplies(inFleet)
  if not hasFreeSlot(poolGate) then return POOL_FULL end
  if capped and not hasFreeSlot(fleetGate) then return FLEET_FULL end
  checkBuckets(demand, {{id = id, place = inPool.place, calls = inPool.depth}})
  return dry and BUCKET_DRY or capped and cap < pool.limit and FLEET_FULL or POOL_FULL
end

-- try takes a place in line for a call, and returns what stands in its way.
local function try(demand)
  local ticket = inPool.place.ticket
  if inPool.place.waiting == 0 then
    fleet.tickets = fleet.tickets + 1
    ticket = fleet.tickets
  end
  inPool.place = {
    waiting = max(1, waiting - granted), priority = demand.priority, parked = false, due = pool.now, ticket = ticket,
    cost = claims.needOf(demand, planned), line = inFleet.inCrowd and crowd.lineOf(demand, planned, poolCap, inFleet) or nil,
  }
  inPool.depth, inFleet.depth = inFleet.inCrowd and not demand.hasTotal and crowd.depth(pool), nil
  if inPool.depth and roomForAll(demand, inPool.depth) then inPool.depth = nil end
  if pool.now < paused then
    wait, soonest = paused - pool.now, paused - pool.now
    return PAUSED
  end

  checkBuckets(demand, nil)
  if dry then return BUCKET_DRY end
  if inPool.depth then return obstacleFarBack(demand) end

  local ok, ahead
  if demand.hasTotal then
    ok, ahead = demand.hasSlot or hasFreeSlot(poolGate), {}
  elseif claims.allFit(poolGate, demand, planned) then
    ok, ahead = true, {}
  else
    if #planned > 0 then claims.passInLine(poolGate, demand, planned) end
    ok, ahead = turn(poolGate, demand.passed)
  end
  if not ok then return POOL_FULL end

  checkBuckets(demand, ahead)
  if dry then return BUCKET_DRY end
  if demand.hasTotal or not totalApplies(inFleet) then return CLEAR end

  -- An instance has one place in the fleet's line, for the best of its pools.
  local other = inFleet.place
  inFleet.place = fleetPlace(inPool.place)
  inFleet.depth = inFleet.inCrowd and crowd.depth(fleet)
  if inFleet.depth and hasFreeSlot(fleetGate, inFleet.depth) then inFleet.depth = nil end
  ok = not inFleet.depth and turn(fleetGate)
  if other.waiting > 0 and other.pool ~= key and (ok or before(other, inFleet.place)) then inFleet.place = other end
  return ok and CLEAR or FLEET_FULL
end

local function leaveLines()
  inPool.place = keptPlace or NOWHERE
  if inFleet.place.pool == key then inFleet.place = NOWHERE end
end

local function grant(demand)
  local class = min(demand.priority, NORMAL) + 1
  if not demand.hasSlot then
    inPool.held[class], pool.held[class] = inPool.held[class] + 1, pool.held[class] + 1
  end
  if not demand.hasTotal then
    inFleet.held[class], fleet.held[class] = inFleet.held[class] + 1, fleet.held[class] + 1
    if lifted == 0 then
      inFleet.guessed[class], fleet.guessed[class] = inFleet.guessed[class] + 1, fleet.guessed[class] + 1
    end
  end
  inPool.queued, inFleet.queued = max(0, inPool.queued - 1), max(0, inFleet.queued - 1)
  for _, b in ipairs(planned) do b.debt = b.debt + demand.cost[b.unit + 1] end
  claims.chargeLanes(pool, demand)
  for unit = 1, 4 do pool.taken[unit] = pool.taken[unit] + demand.cost[unit] end
  pool.used, granted = wall, granted + 1
  keptPlace = demand.overtakes and keptPlace
  leaveLines() -- its next call takes a new ticket, so instances take turns
end

-- pollInterval is shorter for the first in line: nobody wakes it when the holders die.
local function pollInterval(gate)
  local me = gate.record.me
  if me.depth then return crowd.sleep(me.depth, me.place.ticket, poll) end
  local first = line(gate)()
  return first and before(first.place, me.place) and poll or min(poll, SWEEP_EVERY)
end

-- postpone decides when the instance is to come back for a call that was stopped.
local function postpone(demand)
  local mine = inFleet.place.pool == key
  if obstacle == POOL_FULL or inPool.depth then
    wait, inPool.place.parked = pollInterval(poolGate), true
  elseif obstacle == FLEET_FULL then
    wait, inPool.place.cost = poll, NO_COST -- it cannot use tokens yet, so it keeps none from others
    if mine then
      wait = pollInterval(fleetGate)
      inFleet.place.parked, inFleet.place.due = true, fleet.now + wait
    end
  else
    wait = min(wait, poll)
  end
  local due = pool.now + wait
  if dry and dry.id >= FIRST_SETTING then due = -(due - due % 256 + dry.id) end -- see waitForSetting in Go
  inPool.place.due = due
  if mine and (obstacle ~= FLEET_FULL or inPool.depth) then inFleet.place = NOWHERE end
  if demand.hasTotal then inPool.place.priority = CRITICAL end -- it will not wait its turn, so let it be woken first
end

-- admit grants calls until one is stopped, and leaves the instance in line for it.
local function admit()
  keptPlace = asked > 0 and inPool.place
  while granted < asked do
    local priority, hasTotal, hasSlot, warm, overtakes, packed = unpack(DEMAND, request, firstDemand + granted * DEMAND_SIZE)
    local demand = {
      priority = priority, hasTotal = hasTotal == 1, hasSlot = hasSlot == 1, warm = warm == 1, overtakes = overtakes == 1,
      cost = {unpack('<dddd', packed)}, passed = {}, lanes = {},
    }
    obstacle = try(demand)
    if obstacle == CLEAR then
      grant(demand)
    elseif (obstacle == POOL_FULL or obstacle == FLEET_FULL) and sweep() then
      advancePool(pool, fleet)
      forget(poolGate)
    else
      return postpone(demand)
    end
  end
  leaveLines()
end

-- wake wakes an instance to which a free slot of the pool falls. It gets a place
-- in the fleet's line too, or a call of lower priority could take the slot of the total.
local function wake(r)
  if not r.place.parked or r == inPool then return end
  r.at, r.place.parked, r.place.due = nil, false, pool.now
  notify(r.id, key)
  local i = search(fleet, r.id)
  local peer = i and row(fleet, i) or crowd.find(NO_KEY, r.id)
  if not peer or not totalApplies(peer) or (peer.place.waiting > 0 and not before(r.place, peer.place)) then return end
  if i then
    table.remove(fleet.rows, i)
    peer.place = fleetPlace(r.place)
    put(fleet, peer)
  else
    crowd.seat(fleet, peer, fleetPlace(r.place))
  end
  forget(fleetGate)
end

-- apply runs a request that is up to date, and reports whether the fleet's line may have moved.
local function apply(n, wasInPool)
  if newVersion ~= 0 then
    pool.version, pool.used = newVersion, wall
    call('HSET', pool.key, 'knowledge', ARGV[3 * n + 2])
    for i = 1, #pool.rows do
      -- The waits that the others worked out no longer hold, so they need waking.
      local r = row(pool, i)
      r.at, r.place.parked = nil, r.place.waiting > 0
    end
  end
  pool.limit = min(limit, poolCap)

  local at
  planned, at = describe(pool, request, firstDemand + asked * DEMAND_SIZE, quotas)
  if firstSeq + n - 1 > applied then
    pool.refused = pool.refused + refused
    observe(pool, request, settle(pool, request, at, settlements), observations)
  end
  admit()
  dropFull(pool.buckets)
  local movedUp = crowd.moveUp(pool)
  if obstacle ~= CLEAR and newVersion == 0 and not movedUp and digest(inPool) == wasInPool then return digest(inFleet) ~= wasInFleet end
  if anyParked(pool) then allocate(poolGate, wake) end
  return true
end

-- syncPool runs the n'th request on its pool. It returns the result, and whether the
-- fleet's line may have moved.
local function syncPool(n)
  poolGate = {record = pool, limit = limit, lowPriorityLimit = lowPriorityLimit, lowPriorityTotal = lowPriorityTotal}
  granted, obstacle, dry, wait, soonest, behind = 0, CLEAR, nil, 0, 0, false
  local lastUsed, keptFor = pool.used, retention(pool)
  advancePool(pool, fleet)
  if pool.epoch == 0 then
    pool.epoch, pool.used = pool.now, wall
    call('DEL', pool.key)
    call('HSET', pool.key, 'identity', sub(ARGV[3 * n + 1], QUERY_KEYS_SIZE + 1))
  end
  crowd.attach(pool, key)
  inPool = crowd.recall(pool, id, crowd.findInPool(key, inFleet)) or {id = id, held = {0, 0, 0}, limit = 0, place = NOWHERE}
  local wasInPool = digest(inPool, pool.now)
  pool.me, inPool.queued, inPool.limit = inPool, poolQueued, poolCap
  hold(pool.held, inPool.held, p1, p2, p3)

  local stale = version ~= pool.version and not (newVersion ~= 0 and newVersion == pool.version)
  if stale then inPool.limit = 0 end -- unknown until it asks again
  local moved = stale or apply(n, wasInPool)
  if pool.used == wall and indexDue(lastUsed) and call('TYPE', KEYS[3]).ok == 'hash' then
    local q1, q2, q3, q4 = unpack('c8c8c8c8', ARGV[3 * n + 1])
    call('HSET', KEYS[3], q1, key, q2, key, q3, key, q4, key)
  end

  local held, taken, state = pool.held, pool.taken, stale and call('HGET', pool.key, 'knowledge') or ''
  local result = pack(RESULT, stale and 1 or 0, obstacle, dry and dry.quota.id or 0, behind and 1 or 0, granted, peers(poolGate),
    held[1] + held[2] + held[3], wait, soonest, pool.version, pool.epoch, pool.now, pool.refused,
    taken[1], taken[2], taken[3], taken[4], peers(fleetGate), crowd.fleetSize(fleet), #state) .. state
  crowd.putInPool(pool, key, inFleet)
  if retention(pool) ~= keptFor then pool.renewed = 0 end
  savePool(pool, fleet)
  return result, moved
end

local replies, poolsDone = {''}, 0
for n = 1, requests do
  request = ARGV[3 * n]
  key, cap, guess, capOfAll, p1, p2, p3, poolQueued, version, newVersion, limit, poolCap, lowPriorityLimit,
    lowPriorityTotal, lifted, paused, refused, waiting, asked, quotas, settlements, observations, firstDemand = unpack(REQUEST, request)
  if n > 1 then wasInFleet = digest(inFleet, fleet.now) end
  inFleet.limit, inFleet.guess = cap, guess == 1
  fleetGate = {record = fleet, limit = capOfAll, lowPriorityLimit = 0, guessed = guess == 1}
  if joined or key == NO_KEY then sweep() end
  local moved = true
  if key == NO_KEY then
    replies[n + 1] = pack(RESULT, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, peers(fleetGate), crowd.fleetSize(fleet), 0)
  else
    poolsDone = poolsDone + 1
    pool = pools[poolsDone]
    replies[n + 1], moved = syncPool(n)
  end
  if crowd.moveUp(fleet) or moved then wakeFleet() end
end

replies[1] = pack('BB', joined and 1 or 0, fleet.repaired and 1 or 0)
fleet.repaired = false
crowd.putInFleet(fleet)
crowd.save(fleet)
saveFleet(fleet)
return table.concat(replies)
